"""Every method that gives an absolute evidence, on every problem with a known one."""

from math import isnan

import marglik as ml
from marglik.readers.public_data import missing_files
from validation.pages import machine, markdown, publish

METHODS = ("laplace", "importance", "nested", "mcmc", "smc")
LARGE_METHODS = ("integrated-laplace", "laplace", "importance", "nested", "mcmc")
#: The muon models whose mode is inside the bounds, so that they have a Laplace reference.
CLEAR_MUON = ("muon 1, N=1", "muon 2, N=1", "muon 2, N=2", "muon 3, N=2", "muon 3_big, N=3")
LEAST_BY_NUTS = 0.8


def cell(run):
    if run["status"] == "failed":
        return "failed" if run["calls"] > 1000 else ""
    error = "" if isnan(run["error"]) else f" ± {run['error']:.2f}"
    marks = {
        "guided": run["details"].get("sampler") == "guided",
        "suspect": run["status"] == "suspect",
        "**wrong**": run["wrong"],
    }
    seconds = float(f"{run['seconds']:.2g}")
    return " ".join([f"{run['miss']:+z.2f}{error} ({seconds:g} s)", *filter(marks.get, marks)])


def table(runs, methods):
    rows = {}
    for run in runs:
        rows.setdefault((run["problem"], f"{run['truth']:.3f}"), {})[run["method"]] = cell(run)
    cells = [[*key, *(row[method] for method in methods)] for key, row in rows.items()]
    return markdown(["problem", "ln Z", *methods], cells)


def summary(runs, methods):
    lines = []
    for method in methods:
        own = [run for run in runs if run["method"] == method and cell(run)]
        ok = [abs(run["miss"]) for run in own if run["status"] == "ok"]
        seconds = sorted(run["seconds"] for run in own)[len(own) // 2]
        counts = len(ok), len(own) - len(ok), sum(run["wrong"] for run in own)
        lines.append([f"`{method}`", *counts, f"{max(ok):.2f}", f"{seconds:.2g}"])
    header = ["method", "ok", "suspect or failed", "ok but wrong", "largest miss when ok"]
    return markdown([*header, "median seconds"], lines)


def by_nuts(runs):
    """A sentence on how often NUTS did the sampling, and whether that is often enough."""
    ran = {
        r["problem"]: r["details"].get("sampler") == "nuts" for r in runs if r["method"] == "mcmc"
    }
    single = [is_nuts for name, is_nuts in ran.items() if "modes" not in ml.problems[name].tags]
    muon = [ran[name] for name in CLEAR_MUON if name in ran]
    text = (
        f"`mcmc` was by NUTS on {sum(ran.values())} problems: on {sum(single)} of the "
        f"{len(single)} with one mode ({sum(single) / len(single):.0%}), and on {sum(muon)} of the "
        f"{len(muon)} muon models whose mode is inside the bounds."
    )
    return text, sum(single) >= LEAST_BY_NUTS * len(single) and sum(muon) >= len(muon) - 1


def main():
    is_large = {name: bool({"large", "hierarchy"} & set(p.tags)) for name, p in ml.problems.items()}
    names = [name for name, each in ml.problems.items() if not missing_files(each.files)]
    # By their tags, so that a method that cannot finish is left out.
    large = ml.validate(LARGE_METHODS, ["large", "hierarchy"], progress=True).runs
    small = ml.validate(METHODS, [n for n in names if not is_large[n]], progress=True).runs
    publish("known-answers.md", "table", table(small, METHODS))
    publish("known-answers.md", "pymc", table(large, LARGE_METHODS))
    runs = small + large
    close = [
        r["status"] == "ok" for r in runs if r["method"] == "laplace" and abs(r["miss"]) <= 0.2
    ]
    nuts, often_enough = by_nuts(runs)
    publish(
        "validation.md",
        "known-answers",
        f"{len(names)} problems, one run each. {machine()}.\n\n"
        f"{summary(runs, ('integrated-laplace', *METHODS))}\n\n"
        f"Of the {len(close)} `laplace` values within 0.2, {sum(close)} are ok "
        f"({sum(close) / len(close):.0%}). {nuts}",
    )
    return not often_enough or any(run["wrong"] for run in runs)

"""Every method that gives an absolute evidence, on every problem with a known one."""

import sys
from dataclasses import dataclass

import marglik as ml
from validation.pages import in_parallel, machine, markdown, publish
from validation.problems import PROBLEMS, SEVERAL_MODES
from validation.problems.problem import data_folder

METHODS = ("laplace", "importance", "nested", "mcmc", "smc")
#: The muon models whose mode is inside the bounds, so that they have a Laplace reference.
CLEAR_MUON = ("muon 1, N=1", "muon 2, N=1", "muon 2, N=2", "muon 3, N=2", "muon 3_big, N=3")
LEAST_BY_NUTS = 0.8


@dataclass(frozen=True)
class Run:
    miss: float
    error: float | None
    status: str
    seconds: float
    wrong: bool
    sampler: str | None

    def __str__(self):
        if self.status == "failed":
            return "failed"
        error = "" if self.error is None else f" ± {self.error:.2f}"
        marks = {"guided": self.sampler == "guided", "suspect": self.status == "suspect"}
        said = [mark for mark, holds in {**marks, "**wrong**": self.wrong}.items() if holds]
        return " ".join([f"{self.miss:+z.2f}{error} ({self.seconds:.2g} s)", *said])


def is_wrong(result, miss, slack):
    """An `ok` result that is further off than it admits."""
    allowed = 0.5 if result.error is None else 4 * result.error + 0.05 + slack
    return result.status == "ok" and abs(miss) > allowed


def run(name):
    problem, found = PROBLEMS[name], {}
    truth = problem.truth
    model = problem.build()
    for method in (*METHODS, "exact"):
        # A seed for each problem, so that the rows' errors are independent.
        result = ml.evidence(model, method, seed=list(PROBLEMS).index(name))
        miss = result.log_z - truth
        wrong, sampler = is_wrong(result, miss, problem.slack), result.details.get("sampler")
        found[method] = Run(miss, result.error, result.status, result.cost.seconds, wrong, sampler)
    print(name, *found.values(), sep=" | ", file=sys.stderr, flush=True)
    return name, truth, found


def summary(rows):
    lines = []
    for method in METHODS:
        runs = [found[method] for _, _, found in rows]
        ok = [each for each in runs if each.status == "ok"]
        seconds = sorted(each.seconds for each in runs)
        lines.append(
            [
                f"`{method}`",
                len(ok),
                len(runs) - len(ok),
                sum(each.wrong for each in runs),
                f"{max(abs(each.miss) for each in ok):.2f}",
                f"{seconds[len(seconds) // 2]:.2g}",
            ]
        )
    laplace, exact = ([found[method] for _, _, found in rows] for method in ("laplace", "exact"))
    close = [each.status == "ok" for each in laplace if abs(each.miss) <= 0.2]
    misses = [abs(each.miss) for each in exact if each.status == "ok"]
    header = ["method", "ok", "suspect or failed", "ok but wrong", "largest miss when ok"]
    return (
        f"{len(rows)} problems, one run each. {machine()}.\n\n"
        f"{markdown([*header, 'median seconds'], lines)}\n\n"
        f"Of the {len(close)} `laplace` values within 0.2, {sum(close)} are ok "
        f"({sum(close) / len(close):.0%}). `exact` applies to {len(misses)} problems and is within "
        f"{max(misses):.0e} of each."
    )


def by_nuts(rows):
    """A sentence on how often NUTS did the sampling, and whether that is often enough."""
    ran = {name: found["mcmc"].sampler == "nuts" for name, _, found in rows}
    single = [is_nuts for name, is_nuts in ran.items() if name not in SEVERAL_MODES]
    muon = [ran[name] for name in CLEAR_MUON if name in ran]
    text = (
        f"`mcmc` was by NUTS on {sum(ran.values())} problems: on {sum(single)} of the "
        f"{len(single)} with one mode ({sum(single) / len(single):.0%}), and on {sum(muon)} of the "
        f"{len(muon)} muon models whose mode is inside the bounds."
    )
    return text, sum(single) >= LEAST_BY_NUTS * len(single) and sum(muon) >= len(muon) - 1


def main():
    names = [name for name, problem in PROBLEMS.items() if data_folder() or not problem.needs_data]
    if len(names) < len(PROBLEMS):
        print(f"MARGLIK_DATA is not set, so {len(PROBLEMS) - len(names)} problems are skipped.")
    rows = list(in_parallel(run, names))
    cells = [[name, f"{truth:.3f}", *(found[m] for m in METHODS)] for name, truth, found in rows]
    publish("known-answers.md", "table", markdown(["problem", "ln Z", *METHODS], cells))
    text, often_enough = by_nuts(rows)
    publish("validation.md", "known-answers", f"{summary(rows)} {text}")
    return not often_enough or any(each.wrong for _, _, found in rows for each in found.values())

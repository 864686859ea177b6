"""Every method that gives an absolute evidence, on every problem with a known one."""

import sys

import marglik as ml
from validation.pages import in_parallel, machine, markdown, publish
from validation.problems import PROBLEMS
from validation.problems.problem import data_folder

METHODS = ("laplace", "importance", "nested", "mcmc", "smc")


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
        found[method] = (
            miss,
            result.error,
            result.status,
            result.cost.seconds,
            is_wrong(result, miss, problem.slack),
        )
    print(name, file=sys.stderr, flush=True)
    return name, truth, found


def cell(miss, error, status, seconds, wrong):
    if status == "failed":
        return "failed"
    text = f"{miss:+z.2f}" + ("" if error is None else f" ± {error:.2f}") + f" ({seconds:.2g} s)"
    return text + " suspect" * (status == "suspect") + " **wrong**" * wrong


def summary(rows):
    lines = []
    for method in METHODS:
        results = [found[method] for _, _, found in rows]
        ok = [each for each in results if each[2] == "ok"]
        seconds = sorted(each[3] for each in results)
        lines.append(
            [
                f"`{method}`",
                len(ok),
                len(results) - len(ok),
                sum(each[4] for each in results),
                f"{max(abs(each[0]) for each in ok):.2f}",
                f"{seconds[len(seconds) // 2]:.2g}",
            ]
        )
    close = [found["laplace"][2] == "ok" for _, _, found in rows if abs(found["laplace"][0]) <= 0.2]
    exact = [abs(found["exact"][0]) for _, _, found in rows if found["exact"][2] == "ok"]
    header = [
        "method",
        "ok",
        "suspect or failed",
        "ok but wrong",
        "largest miss when ok",
        "median seconds",
    ]
    return (
        f"{len(rows)} problems, one run each. {machine()}.\n\n{markdown(header, lines)}\n\n"
        f"Of the {len(close)} `laplace` values within 0.2, {sum(close)} are ok "
        f"({sum(close) / len(close):.0%}). `exact` applies to {len(exact)} problems and is within "
        f"{max(exact):.0e} of each."
    )


def main():
    names = [name for name, problem in PROBLEMS.items() if data_folder() or not problem.needs_data]
    if len(names) < len(PROBLEMS):
        print(f"MARGLIK_DATA is not set, so {len(PROBLEMS) - len(names)} problems are skipped.")
    rows = list(in_parallel(run, names))
    cells = [
        [name, f"{truth:.3f}", *(cell(*found[m]) for m in METHODS)] for name, truth, found in rows
    ]
    publish("known-answers.md", "table", markdown(["problem", "ln Z", *METHODS], cells))
    publish("validation.md", "known-answers", summary(rows))
    return any(each[4] for _, _, found in rows for each in found.values())

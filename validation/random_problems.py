"""The methods on random spectra whose evidence is known. None may be ok but wrong.

After mending anything that these find, raise FIRST_SEED, so that the next run is on fresh problems.
"""

import sys
from dataclasses import dataclass

import numpy as np

import marglik as ml
from marglik.comparison.scoring import is_wrong
from validation.generated import FAMILIES, generate
from validation.pages import in_parallel, machine, markdown, publish

FIRST_SEED = 20_000
QUICK, SLOW = ("laplace", "importance"), ("nested", "mcmc")
QUICK_PROBLEMS, SLOW_PROBLEMS = 1000, 100
#: The slow samplers take minutes on the largest problems, so theirs are no larger than this.
MOST_PARAMETERS, MOST_POINTS = 13, 1000
LEAST_OK = {"laplace": 0.0, "importance": 0.97, "nested": 0.9, "mcmc": 0.9}


@dataclass(frozen=True)
class Run:
    seed: int
    family: str
    method: str
    miss: float
    error: float | None
    ok: bool
    wrong: bool
    seconds: float
    by_nuts: bool
    is_small: bool


def run(case):
    seed, methods = case
    (family, problem), runs = generate(seed), []
    model = problem.build()
    for method in methods:
        try:
            result = ml.evidence(model, method, seed=seed)
        except ml.MarglikError as error:
            result = ml.Evidence(np.nan, reasons=(str(error),))
        miss, ok = result.log_z - problem.recompute(), result.status == "ok"
        wrong = is_wrong(result.status, miss, result.error, problem.error)
        small = len(model.priors) <= MOST_PARAMETERS and ml.fit(model).points <= MOST_POINTS
        by_nuts = result.details.get("sampler") == "nuts"
        seconds = result.cost.seconds
        runs.append(
            Run(seed, family, method, miss, result.error, ok, wrong, seconds, by_nuts, small)
        )
        verdict = "WRONG" if wrong else result.status
        print(
            seed,
            family,
            problem.name,
            result,
            f"off by {miss:+.2f}",
            verdict,
            sep=" | ",
            file=sys.stderr,
        )
    return runs


def share_ok(runs):
    return f"{np.mean([each.ok for each in runs]):.0%} of {len(runs)}" if runs else ""


def summary(method, runs):
    ok = [each for each in runs if each.ok]
    covered = [abs(each.miss) <= 2 * each.error for each in ok if each.error]
    return [
        f"`{method}`",
        len(runs),
        f"{len(ok) / len(runs):.1%}",
        sum(each.wrong for each in runs),
        f"{max(abs(each.miss) for each in ok):.2f}",
        f"{np.mean(covered):.0%}" if covered else "",
        f"{np.median([each.seconds for each in runs]):.2g}",
    ]


def report(runs):
    by_method = {m: [each for each in runs if each.method == m] for m in (*QUICK, *SLOW)}
    header = ["method", "problems", "ok", "ok but wrong", "largest miss when ok"]
    header += ["within 2 errors", "median seconds"]
    families = [
        [
            family,
            *(share_ok([r for r in each if r.family == family]) for each in by_method.values()),
        ]
        for family in FAMILIES
    ]
    text = (
        f"Seeds from {FIRST_SEED:,}. {machine()}.\n\n"
        f"{markdown(header, [summary(*pair) for pair in by_method.items()])}\n\n"
        f"`mcmc` was by NUTS on {sum(each.by_nuts for each in runs)}. The share that is ok, by "
        f"family:\n\n{markdown(['family', *(f'`{m}`' for m in by_method)], families)}"
    )
    publish("validation.md", "random", text)
    too_few = any(np.mean([r.ok for r in each]) < LEAST_OK[m] for m, each in by_method.items())
    return too_few or any(each.wrong for each in runs)


def main():
    cases = [(seed, QUICK) for seed in range(FIRST_SEED, FIRST_SEED + QUICK_PROBLEMS)]
    quick = list(in_parallel(run, cases))
    cases = [(runs[0].seed, SLOW) for runs in quick if runs[0].is_small][:SLOW_PROBLEMS]
    return report([each for runs in (*quick, *in_parallel(run, cases)) for each in runs])

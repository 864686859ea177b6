"""Do the quoted errors cover the truth? Twenty seeds on problems with exact answers."""

from functools import cache
from itertools import product

import numpy as np

import marglik as ml
from validation.pages import in_parallel, markdown, publish

SINGLE_MODE = (
    "coin",
    "truth on a bound",
    "heavy tails",
    "banana",
    "ten dimensions",
    "decay, faint",
    "line, unknown noise",
)
SEVERAL_MODES = ("two modes", "two peaks, one there", "shells, 2-d")
METHODS = ("importance", "nested", "mcmc", "smc")
SEEDS = 20


@cache
def prepared(name):
    return ml.problems[name].model(), ml.problems[name].log_z


def run(case):
    method, name, seed = case
    model, truth = prepared(name)
    result = ml.evidence(model, method, seed=1000 * list(ml.problems).index(name) + seed)
    return result.log_z - truth, result.error, result.status == "ok", name in SINGLE_MODE


def main():
    rows, met = [], True
    for method in METHODS:
        cases = product([method], SINGLE_MODE + SEVERAL_MODES, range(SEEDS))
        miss, error, ok, single = map(np.array, zip(*in_parallel(run, cases), strict=True))
        covered = np.mean(np.abs(miss[ok]) <= 2 * error[ok])
        beyond = np.sum(np.abs(miss[ok]) > 4 * error[ok] + 0.05)
        scores = miss[ok] / error[ok]
        rows.append(
            [
                f"`{method}`",
                f"{ok.sum()} of {len(ok)}",
                f"{covered:.1%}",
                beyond,
                f"{ok[single].mean():.1%}",
                f"{scores.mean():+.2f} ± {scores.std():.2f}",
            ]
        )
        met &= covered >= 0.88 and not beyond and ok[single].mean() >= 0.9
    header = [
        "method",
        "ok",
        "within 2 errors",
        "beyond 4 errors + 0.05",
        "ok with one mode",
        "miss / error",
    ]
    problems = "; ".join(SINGLE_MODE), "; ".join(SEVERAL_MODES)
    text = f"{SEEDS} seeds on each problem. One mode: {problems[0]}. Several: {problems[1]}."
    publish("validation.md", "calibration", f"{text}\n\n{markdown(header, rows)}")
    return not met

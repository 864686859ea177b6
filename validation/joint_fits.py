"""The quick pair on random joint fits whose evidence is known. None may be ok but wrong.

After mending anything that these find, raise FIRST_SEED, so that the next run is on fresh problems.
"""

import sys
from functools import partial

import numpy as np

import marglik as ml
from marglik.comparison.scoring import is_wrong
from marglik.known_answers import joint_fits
from validation.pages import in_parallel, markdown, publish

FIRST_SEED, EACH = 2800, 12
METHODS = ("laplace", "importance")
KINDS = {
    "one width, own places": joint_fits.one_width,
    "one place, own widths": joint_fits.one_place,
    "one frequency, own phases": joint_fits.one_frequency,
    "the same, with aliases": lambda rng, count, strength: joint_fits.one_frequency(
        rng, 4 + count // 5, 1 + strength / 2, rng.uniform(30, 150)
    ),
    "one noise scale, own rates": joint_fits.one_noise,
    "one amplitude, own rates": joint_fits.one_amplitude,
    "one rate, Poisson counts": joint_fits.counted,
    "two rates": joint_fits.two_rates,
    "a rate too many": partial(joint_fits.two_rates, second=0.0),
    # Its answer is costly, so it has few and weak data sets.
    "two widths, own places": lambda rng, count, strength: joint_fits.two_widths(
        rng, 1 + count // 5, 3 + strength / 3
    ),
    "a law for the width": joint_fits.with_law,
    "a law for the place": partial(joint_fits.with_law, of="centre"),
    "nothing shared": joint_fits.nothing_shared,
    "a place too many": joint_fits.spare_place,
}
#: The ranges of the data sets, and of a line's signal to noise in one of them.
COUNTS, STRENGTHS = (5, 30), (1.5, 30)
ERROR_OF_TRUTH = 0.02


def run(seed):
    """The kind, and for each method its miss and error, and whether it is ok and wrong."""
    rng, kind = np.random.default_rng(seed), list(KINDS)[seed % len(KINDS)]
    count, strength = np.exp(rng.uniform(*np.log([COUNTS, STRENGTHS]).T))
    model, answer = KINDS[kind](rng, int(count), strength)
    truth, found = answer(), {}
    for method in METHODS:
        result = ml.evidence(model, method, seed=seed)
        miss = result.log_z - truth
        wrong = is_wrong(result.status, miss, result.error, ERROR_OF_TRUTH)
        found[method] = miss, result.error, result.status == "ok", wrong
        label = f"{seed} | {kind}, {int(count)} at {strength:.1f} | {result!r}"
        cost = f"{result.cost.seconds:.1f} s"
        print(label, f"{miss:+.2f}", cost, *result.reason_kinds, "WRONG" * wrong, file=sys.stderr)
    return kind, found


def row(name, runs):
    cells = [name, len(runs)]
    for method in METHODS:
        ok = [each[method] for each in runs if each[method][2]]
        largest = f"{max(abs(miss) for miss, *_ in ok):.2f}" if ok else ""
        cells += [len(ok), sum(wrong for *_, wrong in ok), largest]
    return cells


def main():
    runs = list(in_parallel(run, range(FIRST_SEED, FIRST_SEED + EACH * len(KINDS))))
    rows = [row(kind, [found for each, found in runs if each == kind]) for kind in KINDS]
    rows.append(row("all", [found for _, found in runs]))
    header = ["shared", "problems"]
    for method in METHODS:
        header += [f"`{method}` ok", "but wrong", "largest miss when ok"]
    publish("validation.md", "joint", f"Seeds from {FIRST_SEED:,}.\n\n{markdown(header, rows)}")
    return any(each[-1] for _, found in runs for each in found.values())

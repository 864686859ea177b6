"""Known answers changed at random in ways whose effect on Z is known. None may be ok but wrong.

    python -m validation.invariance [FIRST_SEED [PROBLEMS [SAMPLED]]]

A run with arguments only prints. Any result that is wrong or raises is printed with its seed, from
which `validation.changed.problems.draw` makes the problem again.
"""

import sys
from collections import Counter

import marglik as ml
from marglik.comparison.scoring import is_wrong
from validation.changed.plants import PLANTS, planted
from validation.changed.problems import CHANGES, draw
from validation.pages import in_parallel, markdown, publish

QUICK = ("exact", "laplace", "integrated-laplace", "importance")
SLOW = ("nested", "mcmc")
OUTCOMES = ("ok", "suspect", "failed", "ok but wrong", "raised")
# Mending what a run finds uses its seeds up, so this moves on after each such change.
FIRST_SEED = 200_000


def outcomes(problem, methods=QUICK):
    """Each method's outcome, for those that apply and are not too large to run unasked."""
    found, model = {}, problem.model()
    for method in methods:
        if method == "nested" and len(model.flat().names) > 20 and problem.form != "curve":
            continue
        result = ml.evidence(
            model, method, seed=problem.seed, budget=problem.budget, progress=False
        )
        if "inapplicable" not in result.reason_kinds:
            is_off = is_wrong(result.status, result.log_z - problem.log_z, result.error, 0.0)
            found[method] = "ok but wrong" if is_off else result.status
    return found


def run(case):
    problem = draw(case[0])
    try:
        return problem.seed, problem.changes, outcomes(problem, case[1])
    except Exception as error:  # the study goes on, and counts it
        print(f"Seed {problem.seed} raised {error!r}.", flush=True)
        return problem.seed, problem.changes, dict.fromkeys(case[1], "raised")


def first_caught(plant, seeds=range(40)):
    """How many problems it takes until the planted fault gives a result that is ok but wrong."""
    with planted(plant) as (kind, changes):
        for count, seed in enumerate(seeds, 1):
            if "ok but wrong" in outcomes(draw(seed, changes, kind), QUICK[1::2]).values():
                return count
    return None


def tables(first, problems, sampled):
    quick = list(in_parallel(run, [(first + at, QUICK) for at in range(problems)]))
    return summary(quick, list(in_parallel(run, [(first + at, SLOW) for at in range(sampled)])))


def summary(quick, slow):
    """The table of two lists of results of `run`, and whether they fail the criteria."""
    counts = Counter(pair for _, _, found in quick + slow for pair in found.items())
    changed = Counter(change for _, changes, _ in quick for change in changes)
    for seed, _, found in quick + slow:
        for method in (each for each in found if found[each] == "ok but wrong"):
            print(f"Seed {seed} is ok but wrong by {method}.")
    rows = [[f"`{m}`", *(f"{counts[m, each]:,}" for each in OUTCOMES)] for m in QUICK + SLOW]
    text = markdown(["method", *OUTCOMES], rows)
    text += (
        f"\n\n{len(quick):,} problems, with seeds from {min(quick)[0]:,}. Those with each change: "
    )
    text += ", ".join(f"{name} {changed[name]:,}" for name in CHANGES) + "."
    is_unmet = any(outcome in OUTCOMES[3:] for _, outcome in counts)
    return text, is_unmet or counts["importance", "ok"] < 0.95 * len(quick)


def main():
    text, is_unmet = tables(FIRST_SEED, 2000, 150)
    publish("validation.md", "invariance", text)
    return plants() or is_unmet


def plants():
    caught = dict(zip(PLANTS, in_parallel(first_caught, list(PLANTS)), strict=True))
    rows = [[PLANTS[name][1][0], name, count or "**none**"] for name, count in caught.items()]
    header = ["change", "fault planted", "problems until one is ok but wrong"]
    publish("validation.md", "invariance-plants", markdown(header, rows))
    return not all(caught.values())


if __name__ == "__main__":
    given = [int(each) for each in sys.argv[1:]]
    if not given:
        sys.exit(main())
    text, is_unmet = tables(*given, *(0, 200, 0)[len(given) :])
    print(text)
    sys.exit(is_unmet)

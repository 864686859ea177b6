"""How far each method is from the reference in a study, and how often it says so."""

from collections.abc import Iterable, Sequence
from math import hypot, isnan, nan, sqrt
from statistics import fmean, stdev
from typing import Any

from marglik.comparison.scoring import Run, is_covered, is_wrong, median_of

#: The columns of a summary after its keys.
SUMMARY = (
    *("runs", "ok", "wrong", "judged", "bias", "spread", "rmse", "quoted_error", "coverage"),
    *("reference_error", "calls"),
)


def grouped(runs: Iterable[Run], keys: Sequence[str]) -> dict[tuple[Any, ...], list[Run]]:
    """Return the runs by their values of these keys, in the order of first appearance."""
    groups: dict[tuple[Any, ...], list[Run]] = {}
    for run in runs:
        groups.setdefault(tuple(run[key] for key in keys), []).append(run)
    return groups


def accuracy(runs: Iterable[Run], keys: Sequence[str], slack: str) -> list[Run]:
    """Return a summary of each group of runs. `slack` is the key of the reference's own error.

    Every run with a miss counts, suspect or not, unless its reference is not ok.
    """
    groups = grouped(runs, keys).items()
    return [dict(zip(keys, key, strict=True)) | _summary(own, slack) for key, own in groups]


def _summary(runs: Sequence[Run], slack: str) -> Run:
    judged = [run for run in runs if is_judged(run)]
    misses = [run["miss"] for run in judged]
    quoting = [run for run in judged if not isnan(run["error"])]
    finished = [run["calls"] for run in runs if run["status"] != "failed"]
    return {
        "runs": len(runs),
        "ok": sum(run["status"] == "ok" for run in runs),
        "wrong": sum(run["wrong"] for run in runs),
        "judged": len(judged),
        "bias": fmean(misses) if misses else nan,
        "spread": stdev(misses) if len(misses) > 1 else nan,
        "rmse": _root_mean_square(misses),
        "quoted_error": _root_mean_square([run["error"] for run in quoting]),
        "coverage": fmean(is_covered(run, run[slack]) for run in quoting) if quoting else nan,
        "reference_error": _root_mean_square([run[slack] for run in judged]),
        "calls": median_of(finished),
        "are_calls_unknown": any(map(isnan, finished)),
    }


def is_judged(run: Run) -> bool:
    """Return whether it has a miss from a reference that can be trusted."""
    return not isnan(run["miss"]) and run.get("reference_status", "ok") == "ok"


def _root_mean_square(values: Sequence[float]) -> float:
    return hypot(*values) / sqrt(len(values)) if values else nan


def scored_sweep(runs: Sequence[Run], settings: Sequence[str], tolerance: float) -> list[Run]:
    """Return a sweep's rows with their misses, also in ln B against the reference's best model."""
    keys = [*settings, "repeat", "method"]
    scored = {key: iter(_scored_rivals(own, tolerance)) for key, own in grouped(runs, keys).items()}
    return [next(scored[tuple(run[key] for key in keys)]) for run in runs]


def _scored_rivals(runs: list[Run], tolerance: float) -> list[Run]:
    """One method on the models of one data set."""
    runs = [run | {"miss": run["log_z"] - run["reference"]} for run in runs]
    best = _highest(runs, "reference") if len(runs) > 1 else None
    is_whole = not any(isnan(run["miss"]) for run in runs)
    same = _highest(runs, "log_z") is best if best and is_whole else None
    found = []
    for run in runs:
        row, judged = run | {"same_choice": same}, run
        if best and run is not best:
            row |= {"against": best["model"], "log_b_miss": run["miss"] - best["miss"]}
        if run["kind"] == "relative" and best:  # only its Bayes factors mean anything
            judged = _between(run, best, tolerance) if run is not best else run | {"miss": nan}
            row |= {key: judged[key] for key in ("miss", "error", "reference_error")}
        is_unanchored = run["kind"] == "relative" and not best
        found.append(row | {"wrong": not is_unanchored and _is_wrong(judged, tolerance)})
    return found


def _highest(runs: Sequence[Run], key: str) -> Run | None:
    return max((run for run in runs if not isnan(run[key])), key=lambda run: run[key], default=None)


def _between(run: Run, best: Run, tolerance: float) -> Run:
    """The row of the Bayes factor of one model against another."""
    joined = run | {"miss": run["miss"] - best["miss"]}
    joined |= {key: hypot(run[key], best[key]) for key in ("error", "reference_error")}
    for key in ("status", "reference_status"):
        joined[key] = max(run[key], best[key], key=["ok", "suspect", "failed"].index)
    return joined | {"wrong": _is_wrong(joined, tolerance)}


def _is_wrong(run: Run, tolerance: float) -> bool:
    if not is_judged(run):
        return False
    # A truth's error is a limit, and a sampled one's is one standard deviation.
    slack = run["reference_error"] * (1 if run["reference_method"] == "truth" else 3)
    error = 0.0 if run["kind"] == "exact" and isnan(run["error"]) else run["error"]
    return is_wrong(run["status"], run["miss"], error, slack, tolerance)


def bayes_factors(runs: Sequence[Run], settings: Sequence[str], tolerance: float) -> list[Run]:
    """Return a row for each data set with rival models, and each method, from scored rows.

    Its miss is in the Bayes factor that decides: that between the reference's best model and its
    runner-up. It is of the one declared later over the other, so that a bias keeps its sign
    whichever wins.
    """
    found = []
    for rivals in grouped(runs, [*settings, "repeat", "method"]).values():
        ranked = sorted(
            (r for r in rivals if not isnan(r["reference"])), key=lambda r: -r["reference"]
        )
        if len(ranked) < 2:
            continue
        best, second = (run | {"miss": run["log_z"] - run["reference"]} for run in ranked[:2])
        is_best_later = rivals.index(ranked[0]) > rivals.index(ranked[1])
        if second["kind"] == "relative":  # the runner-up's errors hold the best one's already
            best |= {"error": 0.0, "reference_error": 0.0}
        later, earlier = (best, second) if is_best_later else (second, best)
        row = _between(later, earlier, tolerance)
        row |= {"against": earlier["model"], "log_b_miss": row["miss"]}
        found.append(row | {"calls": sum(run["calls"] for run in rivals)})
    return found

"""Results against known answers: which are wrong, and how each method fares."""

from collections.abc import Iterable, Sequence
from math import hypot, isnan, nan
from statistics import fmean, median
from typing import Any

Run = dict[str, Any]

# A result may be off by this many of its errors and this margin, which chance all but never gives.
_ERRORS, _MARGIN = 4, 0.05
EVERY = "all"


def is_wrong(
    status: str, miss: float, error: float | None, slack: float, tolerance: float = 0.5
) -> bool:
    """Whether it is ok, yet further off than it admits. `slack` is the error of the truth."""
    allowed = tolerance if error is None or isnan(error) else _ERRORS * error + _MARGIN
    return bool(status == "ok" and abs(miss) > allowed + slack)


def scored(runs: Sequence[Run], tolerance: float) -> list[Run]:
    """With `miss` and `wrong`. A form that lacks a constant is judged by ln B within its family."""
    best: dict[tuple[Any, ...], Run] = {}
    for run in sorted(runs, key=lambda run: run["truth"]):
        if run["family"] and run["status"] != "failed":
            best[_rivals(run)] = run
    return [_scored(run, best.get(_rivals(run)), tolerance) for run in runs]


def _rivals(run: Run) -> tuple[Any, ...]:
    return run["family"], run["method"], run["seed"]


def _scored(run: Run, best: Run | None, tolerance: float) -> Run:
    run = run | {"miss": run["log_z"] - run["truth"]}
    status = run["status"]
    if run["kind"] == "relative" and (best is None or best["problem"] == run["problem"]):
        run["miss"] = nan
    elif run["kind"] == "relative" and best:
        run["miss"] -= best["log_z"] - best["truth"]
        run |= {key: hypot(run[key], best[key]) for key in ("error", "truth_error")}
        run["against"], status = best["problem"], status if best["status"] == "ok" else "suspect"
    error = 0.0 if run["kind"] == "exact" and isnan(run["error"]) else run["error"]
    return run | {"wrong": is_wrong(status, run["miss"], error, run["truth_error"], tolerance)}


def by_tag(runs: Sequence[Run]) -> list[Run]:
    """A summary for each tag and method, those over all the problems first."""
    tags = sorted({tag for run in runs for tag in run["tags"]} - {EVERY})
    return [
        {"tag": tag, "method": method} | _summary(own)
        for tag in (EVERY, *tags)
        for method in dict.fromkeys(run["method"] for run in runs)
        if (own := [r for r in runs if r["method"] == method and tag in (EVERY, *r["tags"])])
    ]


def _summary(runs: Sequence[Run]) -> Run:
    judged = [run for run in runs if run["status"] == "ok" and not isnan(run["miss"])]
    covered = [is_covered(run, run["truth_error"]) for run in judged if not isnan(run["error"])]
    statuses = [run["status"] for run in runs]
    finished = [run for run in runs if run["status"] != "failed"]
    return {
        "runs": len(runs),
        **{status: statuses.count(status) for status in ("ok", "suspect", "failed")},
        "wrong": sum(run["wrong"] for run in runs),
        "median_miss": median_of(abs(run["miss"]) for run in judged),
        "largest_miss": max((abs(run["miss"]) for run in judged), default=nan),
        "coverage": fmean(covered) if covered else nan,
        "median_calls": median_of(run["calls"] for run in finished),
        "median_seconds": median_of(run["seconds"] for run in finished),
    }


def is_covered(run: Run, slack: float) -> bool:
    """Whether its miss is within two errors. `slack` is the error of the truth."""
    # The last term is for a value that is exact but for rounding.
    return bool(abs(run["miss"]) <= 2 * hypot(run["error"], slack) + 1e-6)


def median_of(values: Iterable[float]) -> float:
    """NaN if there are none, or if any is unknown."""
    listed = list(values)
    return float(median(listed)) if listed and not any(map(isnan, listed)) else nan

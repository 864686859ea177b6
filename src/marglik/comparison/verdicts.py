"""How far each method is from the sampled value, and whether that is within the tolerance."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from marglik.comparison.reference import Row, sampled_reference


@dataclass(frozen=True)
class Check:
    """A method's error against the sampled value, with the uncertainty of that error."""

    verdict: str = "undecided"
    difference: float = np.nan
    error: float = np.nan


def check(rows: Mapping[str, Row], model: str, method: str, tolerance: float) -> Check:
    gap = _gap(rows[model], method)
    if gap and rows[model][method].kind == "relative":
        # Only differences count. Take the one from the best other model, sound if there is one,
        # so that one model's breakdown is not blamed on all the rest.
        gaps = {name: _gap(row, method) for name, row in rows.items() if name != model}
        others = [
            (rows[name][method].status == "ok", each.sampled, each)
            for name, each in gaps.items()
            if each
        ]
        anchor = max(others, key=lambda other: other[:2])[2] if others else None
        gap = anchor and _Gap(
            gap.difference - anchor.difference,
            float(np.hypot(gap.error, anchor.error)),
            gap.sampled,
            gap.suspect or anchor.suspect,
        )
    if not gap:
        return Check()
    verdict = "undecided"
    if not gap.suspect and abs(gap.difference) + 2 * gap.error <= tolerance:
        verdict = "agrees"
    elif not gap.suspect and abs(gap.difference) - 2 * gap.error > tolerance:
        verdict = "disagrees"
    return Check(verdict, gap.difference, gap.error)


@dataclass(frozen=True)
class _Gap:
    difference: float
    error: float
    sampled: float
    suspect: bool


def _gap(row: Row, method: str) -> _Gap | None:
    reference = sampled_reference({name: each for name, each in row.items() if name != method})
    if method not in row or row[method].status == "failed" or reference is None:
        return None
    error = float(np.hypot(reference.error or 0.0, row[method].error or 0.0))
    return _Gap(row[method].log_z - reference.value, error, reference.value, bool(reference.reason))

"""How far each method is from the sampled value, and whether that is within the tolerance."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Literal

import numpy as np

from marglik.comparison.bayes_factor import VERY_STRONG, LogBayesFactor
from marglik.comparison.reference import Row, sampled_reference, standard

#: In ln Z, where the user sets none: half of the smallest step on Kass and Raftery's scale.
DEFAULT_TOLERANCE = 0.5
#: A very strong Bayes factor that is off by this share of itself says the same thing.
SHARE_OF_A_FACTOR = 0.05

Effect = Literal["choice", "strength", "neither"]


@dataclass(frozen=True)
class Check:
    """A method's error against the sampled value, with the uncertainty of that error.

    For a form that lacks a constant it is the error in ln B against the best model.
    """

    verdict: str = "undecided"
    difference: float = np.nan
    error: float = np.nan
    #: What the error in such a Bayes factor changes: the model chosen, or the wording.
    effect: Effect | None = None
    #: Whether this is the best model, against which such a form's other values are judged.
    is_anchor: bool = False
    #: Whether the verdict would be another without the allowance for a very strong Bayes factor.
    is_by_share: bool = False


def check(
    rows: Mapping[str, Row],
    model: str,
    method: str,
    tolerance: float | None,
    best: str | None,
    prior_odds: Mapping[str, float],
) -> Check:
    """A `tolerance` holds as it is. None is the default, which a very strong factor widens."""
    allowed = tolerance or DEFAULT_TOLERANCE
    gap = _gap(rows[model], method)
    if not gap:
        return Check()
    if rows[model][method].kind != "relative":
        return Check(_verdict(gap, allowed), gap.difference, gap.error)
    anchor = _gap(rows[best], method) if best is not None and len(rows) > 1 else None
    if best is None or not anchor:
        return Check()
    if model == best:
        # It has no Bayes factor of its own to blame, and is vouched for by any that is right.
        others = (
            check(rows, name, method, tolerance, best, prior_odds) for name in rows if name != best
        )
        agrees = any(each.verdict == "agrees" for each in others)
        return Check("agrees" if agrees else "undecided", 0.0, 0.0, is_anchor=True)
    gap = _Gap(
        gap.difference - anchor.difference,
        float(np.hypot(gap.error, anchor.error)),
        gap.sampled - anchor.sampled,
        gap.suspect or anchor.suspect,
    )
    effect = _effect(gap, float(np.log(prior_odds[model] / prior_odds[best])))
    verdict = strict = _verdict(gap, allowed)
    if tolerance is None and effect == "neither" and abs(gap.sampled) >= VERY_STRONG:
        verdict = _verdict(gap, max(allowed, SHARE_OF_A_FACTOR * abs(gap.sampled)))
    return Check(verdict, gap.difference, gap.error, effect, is_by_share=verdict != strict)


def _verdict(gap: "_Gap", tolerance: float) -> str:
    if not gap.suspect and abs(gap.difference) + 2 * gap.error <= tolerance:
        return "agrees"
    if not gap.suspect and abs(gap.difference) - 2 * gap.error > tolerance:
        return "disagrees"
    return "undecided"


def _effect(gap: "_Gap", log_prior_odds: float) -> Effect:
    sampled, own = gap.sampled, gap.sampled + gap.difference
    if (sampled + log_prior_odds) * (own + log_prior_odds) < 0:
        return "choice"
    same = LogBayesFactor(own, None).wording == LogBayesFactor(sampled, None).wording
    return "neither" if same else "strength"


@dataclass(frozen=True)
class _Gap:
    difference: float
    error: float
    sampled: float
    suspect: bool


def _gap(row: Row, method: str) -> _Gap | None:
    others = {name: each for name, each in standard(row).items() if name != method}
    reference = sampled_reference(others)
    if method not in row or row[method].status == "failed" or reference is None:
        return None
    error = float(np.hypot(reference.error or 0.0, row[method].error or 0.0))
    return _Gap(row[method].log_z - reference.value, error, reference.value, bool(reference.reason))

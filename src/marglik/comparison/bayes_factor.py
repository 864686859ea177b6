"""Bayes factors, in the words of Kass and Raftery (1995)."""

from dataclasses import dataclass

import numpy as np

from marglik.comparison.reference import Reference

# Their scale is in 2 ln B: 2, 6 and 10.
VERY_STRONG, _POSITIVE = 5.0, 1.0
_SCALE = ((VERY_STRONG, "very strong"), (3.0, "strong"), (_POSITIVE, "positive"))


@dataclass(frozen=True)
class LogBayesFactor:
    """ln B of one model over another.

    Attributes
    ----------
    value : float
    error : float or None
        One standard deviation; None if it comes from closed forms alone.
    suspect : bool
        Whether it rests on a result that is suspect.
    """

    value: float
    error: float | None
    suspect: bool = False

    @property
    def wording(self) -> str:
        """The strength of the evidence on the scale of Kass and Raftery."""
        if np.isnan(self.value):
            return "unknown"
        words = (word for least, word in _SCALE if abs(self.value) >= least)
        return next(words, "not worth more than a bare mention")

    @property
    def is_tie(self) -> bool:
        """Whether it is under 1, so that the two models are about as probable."""
        return abs(self.value) < _POSITIVE

    @property
    def is_undecided(self) -> bool:
        """Whether its error hides which model is ahead, and whether the lead is of any size."""
        return 2 * (self.error or 0.0) > max(abs(self.value), _POSITIVE)

    def __float__(self) -> float:
        return self.value

    def __str__(self) -> str:
        return f"{with_error(self)} ({self.wording}{'; suspect' if self.suspect else ''})"


def between(first: Reference, second: Reference) -> LogBayesFactor:
    errors = [each.error for each in (first, second) if each.error is not None]
    error = float(np.linalg.norm(errors)) if errors else None
    return LogBayesFactor(first.value - second.value, error, bool(first.reason or second.reason))


def percent(share: float) -> str:
    return "over 99.9%" if share > 0.999 else f"{share:.1%}"


def with_error(factor: LogBayesFactor) -> str:
    error = "" if factor.error is None else f" ± {max(factor.error, 0.01):.2f}"
    return f"{factor.value:.2f}{error}"

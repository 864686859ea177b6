"""What every prior can do. The distributions themselves are in `priors`."""

from dataclasses import dataclass, field, fields, replace
from functools import cached_property
from typing import Any, ClassVar

import numpy as np
from scipy.special import ndtr, ndtri

from marglik.common.arrays import Array
from marglik.common.errors import MarglikError
from marglik.model.priors.tails import LARGEST_PROBIT, Tail, with_far_probits, with_far_values


@dataclass(frozen=True, eq=False, repr=False)
class Prior:
    """A proper distribution for one parameter, or for a vector of independent ones.

    A value's probit, its `to_score`, is the standard normal number at the same quantile.
    """

    shape: int | tuple[int, ...] | None = field(default=None, kw_only=True)

    positive: ClassVar[tuple[str, ...]] = ()
    #: The probit past which its quantiles are worked out from its density.
    far_probit: ClassVar[float] = LARGEST_PROBIT

    def __post_init__(self) -> None:
        for name, value in self.arguments.items():
            if isinstance(value, Prior) or value is None:
                continue
            try:
                number = np.array(value, dtype=float)
            except (TypeError, ValueError):
                raise MarglikError(
                    f"{type(self).__name__}: {name} must be a number, not {value!r}."
                ) from None
            object.__setattr__(self, name, number if number.ndim else float(number))
        self.check()
        try:
            np.empty(self.dimensions)
        except (TypeError, ValueError):
            raise MarglikError(f"{self!r}: its arguments and shape do not match.") from None

    def check(self) -> None:
        """Refuse arguments that do not give a proper distribution."""
        for name, value in self.arguments.items():
            if value is None or isinstance(value, Prior) or not np.all(np.isfinite(value)):
                raise MarglikError(
                    f"{self!r} is improper: {name} must be a finite number. The evidence is "
                    "defined only under a prior that integrates to 1."
                )
            if name in self.positive and np.any(value <= 0):
                raise MarglikError(f"{self!r}: {name} must be above 0.")

    @property
    def arguments(self) -> dict[str, Any]:
        return {each.name: getattr(self, each.name) for each in fields(self) if not each.kw_only}

    @cached_property
    def dimensions(self) -> tuple[int, ...]:
        """The parameter's shape: () for a scalar."""
        shapes = [
            value.dimensions if isinstance(value, Prior) else np.shape(value)
            for value in self.arguments.values()
        ]
        return np.broadcast_shapes(*shapes, () if self.shape is None else self.shape)

    def scalars(self) -> list["Prior"]:
        """One scalar prior for each entry of the parameter."""
        if not self.dimensions:
            return [self]

        def entry(value: Any, index: tuple[int, ...]) -> Any:
            if isinstance(value, Prior):
                value = np.array(value.scalars(), dtype=object).reshape(value.dimensions)
            return np.broadcast_to(value, self.dimensions)[index]

        return [
            replace(self, shape=None, **{k: entry(v, index) for k, v in self.arguments.items()})
            for index in np.ndindex(self.dimensions)
        ]

    def __repr__(self) -> str:
        parts = [_exact_text(value) for value in self.arguments.values()]
        if self.shape is not None:
            parts.append(f"shape={self.shape}")
        return f"{type(self).__name__}({', '.join(parts)})"

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Prior) and repr(self) == repr(other)

    def __hash__(self) -> int:
        return hash(repr(self))

    def freeze(self, stats: Any) -> Any:
        """The same distribution from `scipy.stats`, which supplies whatever is not overridden."""
        raise NotImplementedError

    @cached_property
    def _frozen(self) -> Any:
        from scipy import stats

        return self.freeze(stats)

    @property
    def support(self) -> tuple[float, float]:
        lower, upper = self._frozen.support()
        return float(lower), float(upper)

    @property
    def coordinate(self) -> str:
        """The scale on which fits and Laplace's approximation work: plain, log or logit."""
        lower, upper = self.support
        if np.isfinite(lower):
            return "logit" if np.isfinite(upper) else "log"
        return "plain"

    @property
    def gaussian(self) -> tuple[float, float] | None:
        """Mean and precision if the density is Gaussian or flat within its support."""
        return None

    def log_density(self, value: Array) -> Array:
        return self._frozen.logpdf(value)

    def from_score(self, score: Array) -> Array:
        tail = ndtr(-np.minimum(np.abs(score), LARGEST_PROBIT))
        value = np.empty_like(tail)
        for side, quantile in ((score <= 0, self._frozen.ppf), (~(score <= 0), self._frozen.isf)):
            if side.any():
                value[side] = quantile(tail[side])
        return with_far_values(self.tails, score, value)

    @cached_property
    def tails(self) -> list[Tail]:
        """The lower and the upper tail, for quantiles whose probabilities underflow."""
        return [Tail(self, side, self.far_probit) for side in (-1, 1)]

    @cached_property
    def open_support(self) -> tuple[float, float]:
        lower, upper = self.support
        inner = float(np.nextafter(lower, upper)), float(np.nextafter(upper, lower))
        return max(inner[0], lower + 1e-150, -1e150), min(inner[1], 1e150)

    def to_score(self, value: Array) -> Array:
        below, above = self._frozen.cdf(value), self._frozen.sf(value)
        return with_far_probits(
            self.tails, value, np.where(below < 0.5, ndtri(below), -ndtri(above))
        )

    def widened(self, factor: float) -> "Prior":
        """The prior made `factor` times as wide, for sensitivity studies."""
        raise NotImplementedError


def _exact_text(value: Any) -> str:
    if isinstance(value, float):
        short = f"{value:g}"
        return short if float(short) == value else repr(value)
    return repr(value.tolist() if isinstance(value, np.ndarray) else value)

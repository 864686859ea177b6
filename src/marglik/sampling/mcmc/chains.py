"""Markov chains in a space's coordinates, and their convergence diagnostics.

R-hat and the effective sample size are ArviZ's rank-normalised ones (Vehtari et al. 2021).
"""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from marglik.common.arrays import Array
from marglik.common.remarks import Reason
from marglik.pymc_bridge.stack import effective_size, r_hat


@dataclass(frozen=True)
class _Limits:
    #: Correctness: a little looser than the 1.01 and 400 of Vehtari et al., as the worst of all the
    #: coordinates is taken, and the bridge's own error allows for autocorrelation.
    r_hat: float = 1.02
    effective_size: int = 300
    #: Speed: of more coordinates than this, only the worst are diagnosed in full.
    diagnosed: int = 30
    #: Correctness: the worst of more R-hats is larger by chance, by this for each tenfold more.
    r_hat_per_decade: float = 0.015
    #: Correctness: the share of divergent trajectories past which NUTS may miss a region.
    #: Independence steps can enter it, so with them ten times as many are put up with.
    divergent: float = 0.01


_LIMITS = _Limits()


@dataclass(frozen=True)
class Chains:
    """Draws as (chain, draw, coordinate), and NUTS's statistics, each as (chain, draw)."""

    points: Array
    statistics: dict[str, Array] = field(default_factory=dict)
    #: Whether a user supplied them, and whether independence steps did most of the mixing.
    is_given: bool = False
    has_independence_steps: bool = False

    def then(self, more: "Chains") -> "Chains":
        """Return each chain continued by the same chain of `more`."""
        statistics = {k: np.hstack([v, more.statistics[k]]) for k, v in self.statistics.items()}
        return replace(more, points=np.hstack([self.points, more.points]), statistics=statistics)

    @cached_property
    def details(self) -> dict[str, Any]:
        """The worst R-hat and bulk effective size over the coordinates, and some counts."""
        series = np.moveaxis(self.points[:, :, self._worst()], 2, 0)
        diverging = self.statistics.get("diverging", np.zeros(1))
        if self.has_independence_steps:  # a wall of zero likelihood is no fault in the geometry
            diverging = diverging & np.isfinite(self.statistics["max_energy_error"])
        return {
            "r_hat": float(np.max([r_hat(each) for each in series])),
            "effective_size": float(np.min([effective_size(each, "bulk") for each in series])),
            "divergences": int(np.sum(diverging)),
            "draws": series[0].size,
            "dimension": self.points.shape[2],
            "chains": len(self.points),
        }

    def _worst(self) -> Array:
        """The coordinates that are worth ArviZ's time, by quick forms of its diagnostics."""
        if self.points.shape[2] <= _LIMITS.diagnosed:
            return np.arange(self.points.shape[2])
        offsets = self.points - self.points.mean(axis=(0, 1))
        with np.errstate(all="ignore"):
            lagged = (offsets[:, 1:] * offsets[:, :-1]).mean(axis=(0, 1)) / offsets.var(axis=(0, 1))
        signs = (split_r_hats(offsets), split_r_hats(np.abs(offsets)), lagged)
        return np.unique([np.argsort(each)[-_LIMITS.diagnosed // 3 :] for each in signs])

    @property
    def divergence(self) -> float:
        """The share of divergent trajectories, as a multiple of the most that is put up with."""
        most = _LIMITS.divergent * (10 if self.has_independence_steps else 1)
        return self.details["divergences"] / self.details["draws"] / most

    def reasons(self) -> list[Reason]:
        """Return what the diagnostics show against the chains."""
        details, reasons = self.details, []
        decades = max(0.0, np.log10(details["dimension"] / _LIMITS.diagnosed))
        # At one effective size, R-hat - 1 grows with the number of chains (Vats and Knudson 2021).
        walkers = np.clip(len(self.points) / 4, 1, 5) if self.is_given else 1
        if (
            not details["r_hat"]
            <= 1 + (_LIMITS.r_hat - 1) * walkers + _LIMITS.r_hat_per_decade * decades
        ):
            cause = (
                f"R-hat is {details['r_hat']:.2f}: the chains have not mixed, and may sit in "
                "different modes."
            )
            reasons.append(Reason("mixing", cause, "Run `nested`."))
        if not details["effective_size"] >= _LIMITS.effective_size:
            cause = f"The effective sample size is only {details['effective_size']:.0f}."
            reasons.append(Reason("precision", cause, "Draw more."))
        if self.divergence > 1:
            cause = f"{details['divergences']} of {details['draws']} trajectories diverged."
            reasons.append(Reason("divergence", cause, "Raise target_accept, or reparameterise."))
        return reasons


def split_r_hats(points: Array) -> Array:
    """Return a quick split R-hat for each coordinate of (chain, draw, coordinate) points."""
    length = points.shape[1] // 2
    halves = np.concatenate([points[:, :length], points[:, -length:]])
    with np.errstate(all="ignore"):
        return np.sqrt(halves.var(axis=(0, 1)) / halves.var(axis=1).mean(axis=0))

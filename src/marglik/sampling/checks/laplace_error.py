"""The error of Laplace's approximation, by a fixed importance sample around the modes.

It finds skew, heavy tails and plateaus that the modes do not show. It never changes the value.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np

from marglik.common import steps
from marglik.common.arrays import Array, jittered_cholesky
from marglik.common.remarks import Reason
from marglik.fitting.diagnosis import USE_SAMPLING, shares_outside
from marglik.fitting.search.result import Search
from marglik.sampling.checks.audit import audit, audit_mixture, dropping
from marglik.sampling.estimate import affordable
from marglik.sampling.proposals.from_modes import fit_space, from_modes
from marglik.sampling.proposals.student_t_mixture import Mixture
from marglik.sampling.weights import Proposal, effective_size, log_mean, resample, weighted_draws
from marglik.spaces.choice import space_for
from marglik.spaces.space import Space

#: Correctness: in ln Z, inside the default tolerance of 0.5.
LARGEST_ERROR = 0.4
# Correctness: with fewer draws than this, their own error is not to be trusted.
_FEWEST = 50
# Correctness: draws at which shortcuts are judged. They meet a fault over a third of the posterior,
# which is what it takes to pass `LARGEST_ERROR`, 99 times in 100.
_JUDGED = 12


@dataclass(frozen=True)
class LaplaceRoute:
    """How to check, as `methods.routes.laplace` decides it."""

    #: The draws of each round. Rounds end once the error is surely small, or surely large.
    rounds: tuple[int, ...]
    #: Whether a posterior that is Gaussian at a few points passes without any round.
    is_brief: bool


#: A function from a generator and a count to so many points, with their log importance weights.
Draws = Callable[[np.random.Generator, int], tuple[Array, Array]]


def laplace_error_reasons(
    found: Search, log_z: float, route: LaplaceRoute, proposal: Proposal | None = None
) -> list[Reason]:
    """Return a reason unless the draws bound the error of `log_z` below `LARGEST_ERROR`.

    They come from around the modes, unless a `proposal` in the model's space is given.
    """
    steps.record("laplace-error")
    if not found.objective.dimension or (route.is_brief and _is_gaussian(found)):
        return []
    with steps.recording():  # the value takes none of the space's shortcuts
        fit_space(space := space_for(found.target), found)
    proposal = proposal or from_modes(space, found)
    return by_draws(space, partial(weighted_draws, space, proposal), proposal, log_z, route)


def by_draws(
    space: Space, draws: Draws, proposal: Proposal, log_z: float, route: LaplaceRoute
) -> list[Reason]:
    """Return `laplace_error_reasons`, given `draws` in a space and the `proposal` behind them."""
    log_weights = np.empty(0)
    rng = np.random.default_rng(0)  # a closed form does not depend on a seed
    for wanted in route.rounds:
        if (count := affordable(space, wanted)) < _FEWEST:
            break
        points, more = draws(rng, count)
        value, error = log_mean(log_weights := np.append(log_weights, more))
        if abs(past := abs(value - log_z) - LARGEST_ERROR) > 3 * error:
            break
    if not len(log_weights):
        cause = "The budget left no calls to check the Gaussian with."
        return [Reason("budget", cause, "Raise the budget.")]
    if past < -2 * error:  # the draws vouch for it only if their shortcuts hold
        typical = space.values(points[resample(more, rng, _JUDGED)])
        with np.errstate(all="ignore"):
            failed = space.target.failed_shortcut(typical)
        return dropping(space.target, failed) if failed else []
    cause = (
        "The posterior is not Gaussian enough: importance draws around the mode put its value "
        f"{_error_text(log_z - value, error, effective_size(log_weights))}."
    )
    # The draws take shortcuts that the value does not, so the fault may be theirs.
    heaviest = points[np.argsort(-more)[:5]]
    faults = audit(space, heaviest, space.values(heaviest))
    faults += audit_mixture(proposal) if isinstance(proposal, Mixture) else []
    return faults or [Reason("shape", cause, USE_SAMPLING)]


def _error_text(miss: float, error: float, size: float) -> str:
    """A few draws that dominate have most likely missed mass, so they only bound Z from below."""
    if size >= _FEWEST:
        return f"off by {miss:+.2f} ± {error:.2f}"
    return f"at least {-miss:.3g} too low" if miss < 0 else f"up to {miss:.3g} too high"


def _is_gaussian(found: Search) -> bool:
    """Whether ln posterior falls as the Hessian says, one and two deviations out on every axis.

    The allowance is 0.1 at the distance of a typical draw. Skew grows as the cube of the distance.
    """
    mode, radii = found.modes[0], np.array([1.0, 1.0, 2.0, 2.0])
    if shares_outside(found, mode.gaussian).sum() > 0.1:  # many bounds, each too far to be met
        return False
    signs = np.random.default_rng(0).choice([-1.0, 1.0], (len(radii), len(mode.point)))
    offsets = radii[:, None] * signs @ jittered_cholesky(mode.gaussian.covariance, (0, 1e-8)).T
    points = mode.point + np.vstack([offsets, -offsets])
    if (found.objective.coordinates.clip(points) != points).any():
        return False
    with np.errstate(all="ignore"):
        falls = found.objective.cost(points).reshape(2, -1) - mode.cost
    return bool((np.abs(falls - radii**2 * len(mode.point) / 2) < 0.1 * radii**3).all())

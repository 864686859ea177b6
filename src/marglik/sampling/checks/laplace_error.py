"""Probing a posterior for what a Gaussian about its mode leaves out."""

import numpy as np

from marglik.common.arrays import jittered_cholesky
from marglik.common.remarks import Reason
from marglik.fitting.diagnosis import USE_SAMPLING
from marglik.fitting.search.multistart import is_large
from marglik.fitting.search.scan import Search
from marglik.sampling.checks.audit import audit, audit_mixture
from marglik.sampling.posterior import spare_calls
from marglik.sampling.proposals.from_modes import fitted_space, from_the_fit
from marglik.sampling.weights import log_mean, weighted_draws

#: Correctness: in ln Z, inside the default tolerance of 0.5.
LARGEST_SHAPE_ERROR = 0.4
# Speed: the heaviest probes, at which their own shortcuts are checked.
_AUDITED = 5
# Speed: probes in each round. A large model has fewer, as each is dear.
_ROUNDS, _ROUNDS_IF_LARGE = (250, 1750, 8000), (100, 400, 1500)
# Correctness: with fewer probes than this, their own error is not to be trusted.
_FEWEST = 50
# Correctness: a large model is Gaussian if, this many standard deviations out on each axis, pairs
# of probes fall by what the Hessian says to within this much for a draw at the usual distance.
_RADII, _AS_GAUSSIAN = (1.0, 1.0, 2.0, 2.0), 0.1


def shape_reasons(found: Search, log_z: float) -> list[Reason]:
    """Skew, heavy tails and plateaus that no mode shows."""
    target = found.target
    if not len(target.parameters) or (is_large(target) and _is_gaussian(found)):
        return []
    space = fitted_space(target)
    proposal = from_the_fit(space)
    rng = np.random.default_rng(0)  # fixed probes: a closed form does not depend on a seed
    log_weights = np.empty(0)
    if spare_calls(space) < _FEWEST:
        cause = "The budget left no calls to check the Gaussian with."
        return [Reason("budget", cause, "Raise the budget.")]
    for wanted in _ROUNDS_IF_LARGE if is_large(target) else _ROUNDS:
        if (count := int(min(wanted, spare_calls(space)))) < _FEWEST:
            break
        points, more = weighted_draws(space, proposal, rng, count)
        log_weights = np.append(log_weights, more)
        value, error = log_mean(log_weights)
        if abs(value - log_z) + 3 * error < LARGEST_SHAPE_ERROR:
            break
        if is_large(target) and abs(value - log_z) - 3 * error > LARGEST_SHAPE_ERROR:
            break
    if abs(value - log_z) + 2 * error < LARGEST_SHAPE_ERROR:
        return []
    # The probes take shortcuts that the value does not, so the fault may be theirs.
    points = points[np.argsort(-more)[:_AUDITED]]
    if faults := audit(space, points, space.values(points)) + audit_mixture(proposal):
        return faults
    cause = (
        "The posterior is not Gaussian enough: probes around the mode put the error at "
        f"{log_z - value:+.2f} ± {error:.2f}."
    )
    return [Reason("shape", cause, USE_SAMPLING)]


def _is_gaussian(found: Search) -> bool:
    """A few probes settle it where the data are many. Skew grows as the cube of the distance."""
    mode, radii = found.modes[0], np.array(_RADII)
    white = np.random.default_rng(0).choice([-1.0, 1.0], (len(radii), len(mode.point)))
    offsets = radii[:, None] * white @ jittered_cholesky(mode.gaussian.covariance, (0, 1e-8)).T
    points = mode.point + np.vstack([offsets, -offsets])
    if (found.objective.coordinates.clip(points) != points).any():
        return False
    with np.errstate(all="ignore"):
        falls = found.objective.cost(points).reshape(2, -1) - mode.cost
    return bool((np.abs(falls - radii**2 * len(mode.point) / 2) < _AS_GAUSSIAN * radii**3).all())

"""What the search for modes offers the samplers: proposals, and a bound to check them by.

Nested sampling, MCMC and SMC are valid whatever is proposed to them, and explore from the prior
too. So a mode known here helps them, while a wrong or missing one does not mislead them.
"""

from dataclasses import dataclass

import numpy as np

from marglik.common import tally
from marglik.common.arrays import Array
from marglik.common.remarks import Reason
from marglik.fitting.coordinates import Coordinates
from marglik.fitting.modes import Mode
from marglik.fitting.search.scan import Search, search_if_possible
from marglik.model.targets.target import Target
from marglik.sampling.checks.audit import audit_mixture
from marglik.sampling.proposals.student_t_mixture import Mixture, broad
from marglik.sampling.weights import capped, log_mean, relative
from marglik.spaces.choice import space_for
from marglik.spaces.conditional import Conditional, conditional_about
from marglik.spaces.ordering import Ordering
from marglik.spaces.space import Space

# Speed: a mode with less than this share of the heaviest one's mass gets no component.
_LEAST_SHARE = 1e-4
# Speed: shares of the modes, the modes widened, the whole prior, and one feature set loose.
_MODES, _WIDENED, _ANYWHERE, _LOOSENED = 0.7, 0.12, 0.06, 0.12
_WIDER = 2.5
_MOST_LOOSENED = 24
# Speed: from this many separate lines, proposals have a factor for each.
_SEVERAL_LINES = 3
# Speed: draws in a survey; where each is dear; and their largest share of a budget.
_SURVEY_DRAWS, _DEAR_DRAWS, _SHARE_OF_BUDGET = 2000, 400, 0.05
# Correctness: the heaviest weights of a survey are capped, so that its error can be trusted.
_CAPPED = 8
# A draw whose weight is this far below the mean, in its logarithm, marks no peak.
_NO_MASS = 20
# Correctness: errors by which a run must fall short, for 1 false alarm in 2,000, and a margin
# for runs whose error is next to nothing.
_SHORTFALL, _MARGIN = 3.3, 0.03


def fitted_space(target: Target, conditional: bool = True) -> Space:
    """The model's space, with its lines matched to those of the fit if there is one."""
    found = search_if_possible(target)
    space = space_for(found.target if found else target, conditional)
    if found and conditional and (approximate := _approximate(found)):
        space.draw_amplitudes_by(approximate)
    if found:
        match_lines(space, found)
    if found and len(found.lines) >= _SEVERAL_LINES:
        lines = [np.setdiff1d(line, np.flatnonzero(space.linear)) for line in found.lines]
        rest = np.setdiff1d(np.flatnonzero(~space.linear), np.concatenate(lines))
        space.factors = [each for each in (rest, *lines, np.flatnonzero(space.linear)) if len(each)]
    return space


def _approximate(found: Search) -> Conditional | None:
    target = found.target
    with np.errstate(all="ignore"):
        return target.memo.recall("conditional", lambda: conditional_about(target, found.values[0]))


def match_lines(space: Space, found: Search) -> None:
    """Order the lines of a space by their likeness to the fitted ones."""
    # Broad lines with one coordinate each, such as decays, are simply sorted, which is quicker.
    if found.lines or any((~space.linear[lines[0]]).sum() > 1 for lines in space.target.groups):
        mean, covariance = _gaussian_in(space, found.objective.coordinates, found.modes[0])
        errors = np.sqrt(np.diag(covariance))
        space.ordering = Ordering.around(space.target.groups, space.linear, mean, errors)


def gaussians_in(space: Space, found: Search, modes: list[Mode]) -> tuple[Array, Array]:
    """The means and covariances of modes in a space, with their lines in its order."""
    gaussians = [_gaussian_in(space, found.objective.coordinates, mode) for mode in modes]
    means, covariances = map(np.array, zip(*gaussians, strict=True))
    for index, columns in enumerate(space.ordering.columns(means)):
        means[index] = means[index, columns]
        covariances[index] = covariances[index][np.ix_(columns, columns)]
    return means, covariances


def around_modes(space: Space) -> Mixture:
    """A component at each mode that carries weight; the prior, if the search found none."""
    found = search_if_possible(space.target)
    if not found:
        return broad(space.dimension)
    shares = relative(np.array([mode.log_mass for mode in found.modes]))
    kept = np.argsort(-shares)[: (shares > _LEAST_SHARE).sum()]
    means, covariances = gaussians_in(space, found, [found.modes[at] for at in kept])
    return Mixture.of(np.sqrt(shares[kept]), means, covariances)


def from_the_fit(space: Space) -> Mixture:
    """The modes, with wide tails and with each feature of the best one free to be anywhere."""
    modes, blocks = around_modes(space), space.other_blocks
    parts = [
        (_MODES, modes),
        (_WIDENED, modes.widened(_WIDER)),
        (_ANYWHERE, broad(space.dimension)),
    ]
    if 0 < len(blocks) <= _MOST_LOOSENED:
        covariance = modes.factors[0] @ modes.factors[0].T
        held = ~blocks[:, :, None] & ~blocks[:, None, :]
        loosened = np.where(held, 2 * covariance, np.eye(space.dimension))
        means = np.where(blocks, 0.0, modes.means[0])
        parts.append((_LOOSENED, Mixture.of(np.ones(len(blocks)), means, loosened)))
    return Mixture.blend(*parts)


def _gaussian_in(space: Space, frame: Coordinates, mode: Mode) -> tuple[Array, Array]:
    spread = np.sqrt(np.diag(mode.gaussian.covariance))
    correlation = mode.gaussian.covariance / np.outer(spread, spread)
    spread = np.minimum(spread, 0.4 * frame.width)
    centre = frame.clip(mode.point, 0.7 * spread)  # a bound itself has an infinite score
    with np.errstate(all="ignore"):
        low, mean, high = space.locate(frame.to_values(centre + np.outer([-0.5, 0, 0.5], spread)))
    spread = np.clip(high - low, 1e-14, 1.5)
    covariance = correlation * np.outer(spread, spread)
    # Linear parameters are drawn from their conditional, so their scores are about standard.
    either = space.linear[:, None] | space.linear
    return mean, np.where(either, np.eye(len(mean)), covariance)


@dataclass(frozen=True)
class Peaks:
    """A quick importance sample around the known modes."""

    #: A value that ln Z is all but certain to exceed.
    lower_bound: float
    highest_log_likelihood: float
    modes: Mixture

    def reasons(self, log_z: float, error: float) -> list[Reason]:
        """Against a run that had these modes among its proposals, and ended with this value."""
        if log_z + _SHORTFALL * error + _MARGIN >= self.lower_bound:
            return audit_mixture(self.modes)
        cause = (
            f"The modes that the fit found hold at least ln Z = {self.lower_bound:.2f} by "
            "themselves, so this run missed some of the posterior."
        )
        return [Reason("modes", cause, "Run `importance`, or rerun with more points.")]


def survey(space: Space, rng: np.random.Generator) -> Peaks:
    is_dear = space.target.is_costly or space.target.is_one_by_one
    count = min(_DEAR_DRAWS if is_dear else _SURVEY_DRAWS, _SHARE_OF_BUDGET * tally.left())
    proposal = from_the_fit(space)
    points = proposal.draw(rng, max(int(count), 3 * _CAPPED))
    log_likelihood = space.log_likelihood(points)
    log_weights = log_likelihood + space.log_reference(points) - proposal.log_density(points)
    value, error = log_mean(capped(log_weights, _CAPPED))  # capping can only lower the mean
    # Far in the tails of the linear coordinates a weight may be huge, and yet hold no mass.
    highest = log_likelihood[~(log_weights < value - _NO_MASS)].max()
    return Peaks(value - 3 * error, float(highest), around_modes(space))

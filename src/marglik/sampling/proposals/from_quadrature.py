"""What the methods that use a reduced model share."""

import numpy as np

from marglik.common.arrays import log_sum_exp
from marglik.common.remarks import Note
from marglik.fitting.latent.marginal import Reduced, reduced
from marglik.fitting.latent.quadrature import MOST_DIMENSIONS, Quadrature, integrate
from marglik.fitting.search.scan import search
from marglik.fitting.search.starts import MANY_DIMENSIONS
from marglik.model.targets.target import Target
from marglik.sampling.proposals.student_t_mixture import Mixture, broad, fit_mixture
from marglik.sampling.weights import relative, resample
from marglik.spaces.space import Space

# Speed: with fewer effects than this, sampling the whole prior in batches is quicker.
_FEWEST_EFFECTS = 5
# Speed: a mixture is fitted to this many nodes, each blurred over this share of the spacing.
_POINTS, _BLUR, _MOST_COMPONENTS, _LEAST_SHARE_OF_BLUR = 1500, 0.5, 6, 1e-3
# Speed: the widths and degrees of freedom that are tried, and the shares of the defences.
_SHAPES, _WIDE, _ANYWHERE = ((1.0, 40.0), (0.93, 12.0), (0.8, 12.0), (0.8, 5.0)), 0.04, 0.005


def worth_reducing(target: Target, from_prior: bool = False) -> Reduced | None:
    """The reduced model, if a sampler gains by it."""
    model = reduced(target)
    if isinstance(model, str) or (from_prior and len(model.effects.columns) < _FEWEST_EFFECTS):
        return None
    is_few = len(model.parameters) <= MOST_DIMENSIONS
    whole_is_large = len(target.parameters) > MANY_DIMENSIONS * (2 if from_prior else 1)
    return model if is_few or whole_is_large else None


def reduction_note(model: Reduced, is_corrected: bool = False) -> Note:
    effects = model.effects
    how = "exactly" if effects.is_gaussian else "by Laplace's approximation"
    corrected = " Draws of the effects, weighed by the whole density, correct its error."
    text = (
        f"The {len(effects.columns)} effects in {', '.join(effects.names)} were integrated out "
        f"{how}, which leaves {', '.join(model.parameters.labels)}."
    )
    return Note("evaluation", text + corrected * (is_corrected and not effects.is_gaussian))


def quadrature_of(model: Reduced) -> Quadrature | None:
    """The quadrature over the hyperparameters, made once; None if they are too many."""
    if len(model.parameters) > MOST_DIMENSIONS:
        return None
    return model.memo.recall("lattice", lambda: integrate(model.log_marginal, search(model).modes))


def from_the_lattice(space: Space, lattice: Quadrature, rng: np.random.Generator) -> Mixture:
    """Of a few proposals fitted to the nodes, the one whose weights vary least over them."""
    nodes, shares = space.locate(lattice.points), relative(lattice.log_weights)
    picked = lattice.points[resample(lattice.log_weights, rng, _POINTS)]
    spread = space.locate(picked + _BLUR * rng.standard_normal(picked.shape) @ lattice.axes.T)
    covariance = np.atleast_2d(np.cov(nodes.T, aweights=shares, ddof=0))
    covariance += _LEAST_SHARE_OF_BLUR * np.cov(spread.T)
    single = Mixture.of(np.ones(1), np.average(nodes, 0, shares)[None], covariance[None])
    several = fit_mixture(spread, rng, most=_MOST_COMPONENTS)
    proposals = [
        Mixture.blend(
            (1.0, core.widened(width, freedom)),
            (_WIDE, single.widened(2.0)),
            (_ANYWHERE, broad(space.dimension)),
        )
        for core in (single, several)
        for width, freedom in _SHAPES
    ]
    log_squares = [log_sum_exp(2 * lattice.log_weights - q.log_density(nodes)) for q in proposals]
    return proposals[int(np.argmin(log_squares))]

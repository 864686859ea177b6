"""The reduced model: the marginal density of the hyperparameters θ, in PyMC's unconstrained values.

p(y, θ) = ∫ p(y, u, θ) du over the latent effects u. Here that is by Laplace's approximation, which
is exact under Gaussian noise (Rue, Martino and Chopin 2009); `grouped` does it by quadrature.
"""

from dataclasses import replace

import numpy as np

from marglik.common.arrays import Array
from marglik.fitting.latent.groups import Groups
from marglik.fitting.latent.inner import Effects
from marglik.fitting.objective import Objective
from marglik.fitting.optimise import lbfgs
from marglik.model.parameters import Parameters
from marglik.model.priors.distributions import StudentT
from marglik.model.priors.pseudo_prior import PseudoPrior
from marglik.model.targets.abilities import Origin
from marglik.model.targets.prior_changes import PriorChanges
from marglik.model.targets.target import Target


class Marginal(Target):
    """A model of the hyperparameters. Its priors are a pseudo-prior that the likelihood undoes."""

    counts_parameters = False
    overhead = 300_000  # the inner integral, which takes about a millisecond
    pseudo_prior: PseudoPrior

    def __init__(self, whole: Target, effects: Effects | Groups, origin: Origin) -> None:
        assert whole.pseudo_prior
        self.whole, self.effects, self._origin = whole, effects, origin
        self.pseudo_prior = pseudo_prior = whole.pseudo_prior.of_columns(effects.others)
        labels = [whole.parameters.labels[at] for at in effects.others]
        priors = map(
            StudentT, pseudo_prior.degrees_of_freedom, pseudo_prior.centre, pseudo_prior.scale
        )
        parameters = Parameters(dict(zip(labels, priors, strict=True)))
        super().__init__(parameters, PriorChanges(parameters))
        known = ({k: value for k, value in hint.items() if k in labels} for hint in whole.hints)
        self.hints = tuple(filter(None, known))

    @property
    def origin(self) -> Origin:
        return self._origin

    @property
    def work(self) -> int:
        return self.effects.work

    def log_marginal(self, values: Array) -> Array:
        """Return ln p(y, θ) for each row of hyperparameters; -inf if the effects have no mode."""
        found = map(self.effects.given, values)
        return np.array([each.log_z if each else -np.inf for each in found])

    def raw_log_likelihood(self, values: Array) -> Array:
        return self.log_marginal(values) - self.pseudo_prior.log_densities(values).sum(axis=1)


class Reduced(Marginal):
    """The reduced model by Laplace's approximation."""

    effects: Effects


def by_laplace(target: Target, effects: Effects) -> Reduced | str:
    """Return the reduced model, anchored near its mode, or why there is none."""
    assert target.origin
    origin = target.origin.of_columns(effects.others)
    first = Reduced(target, effects, origin)
    # Newton's method takes fewer steps from an anchor near the posterior.
    with np.errstate(all="ignore"):
        mode = lbfgs(Objective(first).cost_and_gradient, origin.start, origin.reach).point
    if effects.given(mode) is None:
        names = ", ".join(effects.names)
        return f"Newton's method finds no smooth mode in the effects ({names})."
    return Reduced(target, effects.anchored(mode), replace(origin, start=mode))

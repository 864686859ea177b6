"""A model of the hyperparameters alone, whose likelihood has the effects integrated out."""

from dataclasses import replace

import numpy as np

from marglik.common.arrays import Array
from marglik.fitting.latent.detection import find_effects
from marglik.fitting.latent.inner import Effects
from marglik.fitting.objective import Objective
from marglik.fitting.optimise import lbfgs
from marglik.model.parameters import Parameters
from marglik.model.priors.distributions import StudentT
from marglik.model.priors.pseudo_prior import PseudoPrior
from marglik.model.targets.abilities import Origin
from marglik.model.targets.prior_changes import PriorChanges
from marglik.model.targets.target import Target


class Reduced(Target):
    """As in the whole model, the priors only stand in, and the likelihood makes up for them."""

    counts_parameters = False
    is_costly = True
    pseudo_prior: PseudoPrior

    def __init__(self, whole: Target, effects: Effects, origin: Origin) -> None:
        assert whole.pseudo_prior
        self.whole, self.effects, self._origin = whole, effects, origin
        self.pseudo_prior = pseudo_prior = whole.pseudo_prior.of_columns(effects.others)
        labels = [whole.parameters.labels[at] for at in effects.others]
        priors = map(StudentT, pseudo_prior.freedom, pseudo_prior.centre, pseudo_prior.scale)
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
        """ln of prior times likelihood for each row."""
        found = map(self.effects.given, values)
        return np.array([each.log_z if each else -np.inf for each in found])

    def raw_log_likelihood(self, values: Array) -> Array:
        return self.log_marginal(values) - self.pseudo_prior.log_densities(values).sum(axis=1)


def reduced(target: Target) -> Reduced | str:
    """The reduced model, made once; or why there is none."""
    return target.memo.recall("reduced", lambda: _reduce(target))


def _reduce(target: Target) -> Reduced | str:
    effects = find_effects(target)
    if isinstance(effects, str):
        return effects
    assert target.origin
    origin = target.origin.of_columns(effects.others)
    first = Reduced(target, effects, origin)
    # Newton's method takes fewer steps from an anchor near the posterior.
    with np.errstate(all="ignore"):
        top = lbfgs(Objective(first).cost_and_gradient, origin.start, origin.reach).point
    if effects.given(top) is None:
        names = ", ".join(effects.names)
        return f"Newton's method finds no smooth peak in the effects ({names})."
    return Reduced(target, effects.anchored(top), replace(origin, start=top))

"""The sampling coordinates that suit a model."""

from marglik.model.targets.target import Target
from marglik.spaces.imported import Unconstrained
from marglik.spaces.joint import JointSpace
from marglik.spaces.space import Space


def space_for(target: Target, conditional: bool = True) -> Space:
    """Return PyMC's unconstrained coordinates for an imported model, and else probit coordinates.

    With `conditional`, a curve's linear parameters are drawn from their conditional distribution.
    """
    if parts := target.parts:
        return JointSpace(target, parts, conditional)
    pseudo_prior = target.pseudo_prior
    return Unconstrained(target, pseudo_prior) if pseudo_prior else Space(target, conditional)

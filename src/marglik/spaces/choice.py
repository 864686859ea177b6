"""The coordinates that suit a model."""

from marglik.model.targets.target import Target
from marglik.spaces.space import Space
from marglik.spaces.unconstrained import Unconstrained


def space_for(target: Target, conditional: bool = True) -> Space:
    return Unconstrained(target, target.stand_in) if target.stand_in else Space(target, conditional)

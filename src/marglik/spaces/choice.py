"""The coordinates that suit a model."""

from marglik.common import tally
from marglik.model.targets.target import Target
from marglik.spaces.imported import Unconstrained
from marglik.spaces.space import Space


def space_for(target: Target, conditional: bool = True) -> Space:
    return (
        Unconstrained(target, target.pseudo_prior)
        if target.pseudo_prior
        else Space(target, conditional)
    )


def calls_per_gradient(target: Target) -> int:
    """A function of one point at a time is differenced. Most others can be traced."""
    return len(target.parameters) + 2 if target.is_one_by_one else 1


def is_dear(target: Target) -> bool:
    """Whether calls are what a run costs, so that it should make as few as it can."""
    return bool(tally.budget()) or target.is_one_by_one

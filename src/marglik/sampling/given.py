"""Draws that a user already has."""

from typing import Any

import numpy as np

from marglik.common.errors import MarglikError
from marglik.model.targets.target import Target
from marglik.sampling.chains import Bridged, Chains
from marglik.sampling.framed_bridge import bridged_in_frame
from marglik.sampling.framing import Framer
from marglik.spaces.choice import space_for
from marglik.spaces.form_space import FormSpace
from marglik.spaces.space import Space

# Correctness: draws in each chain, below which neither R-hat nor an error means anything.
_FEWEST_DRAWS = 20
# Correctness: draws tested for being of this posterior. A shift of 0.1 of its width then shows.
_TESTED = 4000


def bridge_given(target: Target, given: Any, rng: np.random.Generator) -> Bridged:
    if not target.stand_in:
        raise MarglikError("Draws that you already have can be used only with a from_pymc model.")
    space = FormSpace(target) if target.gradient else space_for(target)
    space.is_searched = False
    chains = _read(space, given)
    framer = Framer(space, np.concatenate(chains.points))
    return bridged_in_frame(space, framer, chains, rng, _TESTED)


def _read(space: Space, given: Any) -> Chains:
    posterior, target, draws = getattr(given, "posterior", given), space.target, {}
    for name in target.free_variables:
        try:
            draws[name] = np.asarray(posterior[name])
        except (KeyError, TypeError, IndexError):
            raise MarglikError(f"The posterior has no draws of {name}.") from None
    shape = next(iter(draws.values())).shape[:2]
    if len(shape) < 2 or shape[1] < _FEWEST_DRAWS:
        raise MarglikError(
            f"The posterior must hold (chain, draw, ...) arrays of {_FEWEST_DRAWS} or more draws."
        )
    try:
        points = space.locate(target.rows_of_draws(draws))
        valid = bool(np.isfinite(space.log_density(points)).all())
    except ValueError:
        valid = False
    if not valid:
        raise MarglikError("The posterior's draws are impossible under this model.")
    statistics = getattr(given, "sample_stats", {})
    diverging = {k: np.asarray(statistics[k]) for k in ("diverging",) if k in statistics}
    return Chains(points.reshape(*shape, -1), diverging)

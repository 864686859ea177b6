"""Reading and checking a user's draws, from any sampler, as rows of a model's flat vector."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from marglik.common.arrays import Array
from marglik.common.errors import MarglikError, describe_values
from marglik.model.targets.given_draws import named_arrays, rows_of
from marglik.model.targets.target import Target
from marglik.sampling.mcmc.chains import Chains
from marglik.spaces.space import Space

# Correctness: draws in each chain, below which neither R-hat nor an error means anything.
_FEWEST_DRAWS = 20
# Speed: more draws than this are thinned. A sampler that gives so many gives them correlated.
_MOST_DRAWS = 16_000


@dataclass(frozen=True)
class Draws:
    """Checked values as (chain, draw, parameter), and the sampler's statistics as (chain, draw)."""

    values: Array
    statistics: dict[str, Array]

    def chains_in(self, space: Space) -> Chains:
        """Return the draws in a space's coordinates, with their lines in its order."""
        with np.errstate(all="ignore"):
            points = space.locate(np.concatenate(self.values))
        if space.is_in_probits:  # rounding may have put a draw on a bound, whose probit is infinite
            points = np.where(np.abs(points) < 1e6, points, 8 * np.sign(points))
        points = space.ordering.arranged(points).reshape(self.values.shape)
        return Chains(points, self.statistics, is_given=True)


def read_draws(target: Target, given: Any) -> Draws:
    """Return the draws, thinned if they are many, or raise an error that names what is wrong."""
    if isinstance(given, Draws):
        return given
    arrays = named_arrays(target, given, _FEWEST_DRAWS)
    chains, length = shape = next(iter(arrays.values())).shape[:2]
    step = max(1, min(-(-chains * length // _MOST_DRAWS), length // (2 * _FEWEST_DRAWS)))
    rows = rows_of(target, {name: each[:, ::step] for name, each in arrays.items()})
    _require_possible(target, rows)
    statistics = getattr(given, "sample_stats", {})
    diverging = np.asarray(statistics["diverging"]) if "diverging" in statistics else np.empty(0)
    kept = {"diverging": _two_or_more(diverging[:, ::step])} if diverging.shape == shape else {}
    return Draws(_two_or_more(rows.reshape(chains, -1, rows.shape[1])), kept)


def _two_or_more(chains: Array) -> Array:
    """R-hat needs two, so one chain counts as its halves."""
    half = chains.shape[1] // 2
    return chains if len(chains) > 1 else np.concatenate([chains[:, :half], chains[:, -half:]])


def _require_possible(target: Target, rows: Array) -> None:
    parameters = target.parameters
    lower, upper = np.transpose([prior.support for prior in parameters.scalars])
    outside = ~(np.isfinite(rows) & (rows >= lower) & (rows <= upper))
    for variable, name in zip(target.free_variables, parameters.priors, strict=True):
        columns = parameters.indices([name])
        if count := outside[:, columns].any(axis=1).sum():
            prior = target.priors.describe().get(variable, "")
            raise MarglikError(
                f"The draws of {variable} are impossible under this model: {count} of {len(rows)} "
                f"lie outside its prior {prior}".rstrip()
                + "."
            )
        if not np.ptp(rows[:, columns], axis=0).all():
            raise MarglikError(f"The draws of {variable} are impossible: they never move.")
    if (is_zero := target.log_joint(rows) == -np.inf).any():
        named = target.name_draws(rows[is_zero][:1])
        where = describe_values({name: named[name][0] for name in target.free_variables})
        raise MarglikError(
            f"The draws are impossible under this model: its density is zero at {is_zero.sum()} "
            f"of them, such as {where}."
        )

"""Draws from a model's posterior or a power of it, for `Model.sample` and for users' methods."""

from numbers import Real

import numpy as np

from marglik.common import steps
from marglik.common.arrays import Array
from marglik.common.errors import MarglikError, require_count
from marglik.common.provenance import as_seed
from marglik.methods.distinct_draws import DistinctDraws
from marglik.methods.shared import modes_of
from marglik.model.declarations.model import SAMPLERS
from marglik.model.targets.given_draws import in_every_order
from marglik.model.targets.target import Target
from marglik.model.targets.tempered import Tempered
from marglik.running.single import one_thread, run
from marglik.storage.freshness import refresh

# Speed: the target error of the run behind the draws. Its effective size is over 400 in any case.
_TARGET_ERROR = 0.05


def sample(target: Target, count: int, seed: int | None, power: float) -> Array:
    """Return rows of values from prior × likelihood^power, or raise an error with the reason."""
    require_count("count", count)
    if isinstance(power, bool) or not isinstance(power, Real) or not 0 <= power < np.inf:
        raise MarglikError(f"power must be a number of at least 0, not {power!r}.")
    seed, size = as_seed(seed), len(target.parameters)
    # A stream of its own, since a caller may well use this seed for other draws.
    rng = np.random.default_rng([seed, 1])
    with one_thread(), steps.recording(), np.errstate(all="ignore"):
        refresh(target)
        if not (size and (power or target.has_stand_in_prior)):
            return _from_prior(target, count, rng)
        sampled = target if power == 1 else _tempered(target, float(power))
        method = DistinctDraws(count=int(count), target_error=_TARGET_ERROR)
        result = run(sampled, method, int(rng.integers(2**62)))
        # A constant in doubt does not bear on draws.
        kinds = zip(result.reasons, result.reason_kinds, strict=True)
        known = set(map(str, target.reasons))
        if reasons := [
            text for text, kind in kinds if kind != "normalisation" or text not in known
        ]:
            raise MarglikError(f"The draws cannot be trusted. {' '.join(reasons)}")
        rows = sampled.rows_of_draws(result.draws)
        rows = target.flat_values(rows) if target.pseudo_prior and power != 1 else rows
        return in_every_order(target, rows, rng)


def _from_prior(target: Target, count: int, rng: np.random.Generator) -> Array:
    rows = target.flat_values(rng.standard_normal((count, len(target.parameters))))
    if not np.isfinite(rows).all():
        raise MarglikError("Some draws from the prior are too extreme to represent. Narrow it.")
    return rows


def _tempered(target: Target, power: float) -> Target:
    """The search of the whole model, which may use its curves, tells the other where to look."""
    found = modes_of(target.from_prior)
    hints = [dict(zip(found.target.parameters.labels, row, strict=True)) for row in found.values]
    return Tempered(found.target, power).with_hints(hints)


SAMPLERS["draws"] = sample

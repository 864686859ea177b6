"""How Bayes factors move as the priors widen or narrow."""

from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from marglik.common.arrays import Array
from marglik.common.errors import MarglikError, require_positive, suggestion
from marglik.comparison.reference import trusted_draws
from marglik.comparison.results import Results, analysis_of
from marglik.methods.method import Method
from marglik.model.targets.target import Target
from marglik.running.comparing import Run, derived_seed
from marglik.running.parallel import failure_reason
from marglik.sampling.weights import effective_size, log_mean
from marglik.storage.freshness import refresh

# Correctness: reweighted draws serve only if their effective size is this share of their number.
_LEAST_EFFECTIVE_SHARE = 0.25


@dataclass(frozen=True)
class Point:
    """One model's ln Z under scaled priors, and how it was had."""

    log_z: float
    error: float
    how: str
    reasons: tuple[str, ...] = ()


@dataclass(frozen=True)
class Sweep:
    """The evidences under scaled priors, as `points[factor][model]`.

    Bayes factors are taken against the model `baseline`.
    """

    points: Mapping[float, Mapping[str, Point]]
    baseline: str
    prior_odds: Mapping[str, float]

    @property
    def winners(self) -> dict[float, str | None]:
        """The most probable model at each factor; None where a model failed."""
        found: dict[float, str | None] = {}
        for factor, row in self.points.items():
            odds = {name: each.log_z + np.log(self.prior_odds[name]) for name, each in row.items()}
            complete = np.isfinite(list(odds.values())).all()
            found[factor] = max(odds, key=odds.__getitem__) if complete else None
        return found

    @property
    def changes(self) -> list[tuple[float, str, str]]:
        """Where the winner changes: the factor, interpolated in its logarithm, and from and to."""
        known = [(factor, name) for factor, name in self.winners.items() if name is not None]
        found = []
        for (low, old), (high, new) in pairwise(known):
            if old != new:
                shift = np.log(self.prior_odds[old] / self.prior_odds[new])
                before, after = (
                    self.points[at][old].log_z - self.points[at][new].log_z + shift
                    for at in (low, high)
                )
                found.append((float(low * (high / low) ** (before / (before - after))), old, new))
        return found


def sweep(
    results: Results, factors: Iterable[float], parameters: Sequence[str] | None, method: Method
) -> Sweep:
    """Each model's ln Z with the widths of its priors scaled by each factor, and by 1.

    `method` is run wherever the comparison's own value or draws cannot serve.
    """
    targets = analysis_of(results).record.targets
    if not targets or results.best is None:
        raise MarglikError(
            "Prior sensitivity needs the models and their evidence, and a saved result does not "
            "hold the models. Run compare again."
        )
    if any(target.regression for target in targets.values()):
        raise MarglikError("The prior of a LinearModel has no width to vary.")
    for name, target in targets.items():
        analysis_of(results).record.require_unchanged(name)
        refresh(target)
    for factor in (factors := list(factors)):
        require_positive("A factor", factor)
    chosen = _chosen(targets, parameters)
    points = {
        float(factor): {n: _point(results, n, chosen[n], factor, method) for n in targets}
        for factor in sorted({1.0, *factors})
    }
    return Sweep(points, results.best, analysis_of(results).record.prior_odds)


def _chosen(targets: Mapping[str, Target], words: Sequence[str] | None) -> dict[str, list[str]]:
    if words is None:
        return {name: target.priors.swept() for name, target in targets.items()}
    chosen: dict[str, list[str]] = {name: [] for name in targets}
    for word in [words] if isinstance(words, str) else words:
        known = False
        for name, target in targets.items():
            with suppress(MarglikError):  # this model has no such parameter
                chosen[name] += target.priors.select(word)
                known = True
        if not known:
            every = {label for target in targets.values() for label in target.parameters.priors}
            raise MarglikError(
                f"No model has a parameter {word!r}. {suggestion(word, sorted(every))}"
            )
    return chosen


def _point(results: Results, name: str, names: list[str], factor: float, method: Method) -> Point:
    target, known = analysis_of(results).record.targets[name], analysis_of(results).value(name)
    kinds = {results[name][each].kind for each in known.methods}
    trusted = bool(kinds) and kinds <= {"sampled", "exact"} and not known.reason
    changed = target
    if factor != 1 and names:
        try:
            changed = target.priors.widened(factor, names).with_hints(target.hints)
        except MarglikError as error:
            return Point(np.nan, np.nan, "failed", (failure_reason(error),))
    elif trusted:
        return Point(known.value, known.error or 0.0, "as compared")
    # Draws say nothing of where the old prior had no mass, so only narrowing can reweight.
    draws = trusted_draws(results[name]) if trusted and factor < 1 else None
    if draws and (ratios := _prior_ratios(target, changed, draws)) is not None:
        shift, shift_error = log_mean(ratios)
        if effective_size(ratios) > _LEAST_EFFECTIVE_SHARE * len(ratios):
            # Doubled, since the draws of a chain or a resampling are not independent.
            total = float(np.hypot(known.error or 0.0, 2 * shift_error))
            return Point(known.value + shift, total, "reweighted")
    found = Run(changed, method, derived_seed(results.seed, name, method.name, factor))()
    how = "failed" if found.status == "failed" else "rerun"
    return Point(found.log_z, found.error or 0.0, how, found.reasons)


def _prior_ratios(target: Target, changed: Target, draws: Mapping[str, Array]) -> Array | None:
    """ln of another model's prior over the target's at each draw, if only the priors differ."""
    if not target.priors.reweightable:
        return None
    values = target.rows_of_draws(draws)
    pairs = zip(target.parameters.scalars, changed.parameters.scalars, strict=True)
    inside = all(a.support[0] <= b.support[0] and b.support[1] <= a.support[1] for a, b in pairs)
    # Draws have their lines in order, so they serve only while the lines stay alike.
    if not inside or len(changed.groups) != len(target.groups):
        return None
    new, old = (each.parameters.log_densities(values).sum(axis=1) for each in (changed, target))
    return new - old

"""Predictions and parameters averaged over models, with the spread between them included."""

from collections.abc import Container, Mapping, Sequence
from typing import Any

import numpy as np

from marglik.common.arrays import Array, in_batches
from marglik.common.errors import MarglikError
from marglik.comparison.matching import Moments, matched_draws, named_like
from marglik.comparison.reference import trusted_draws
from marglik.comparison.results import Results, analysis_of
from marglik.model.linear.bases import rows_at
from marglik.model.linear.mana import posterior_moments

_CURVE_VALUES = 20_000_000  # held at once: fewer draws are used for very long curves


def moments(results: Results, name: str) -> Mapping[str, Any]:
    """What the averages need of one model, for a saved result, which lacks the model itself."""
    if stored := analysis_of(results).record.summaries[name].moments:
        return stored  # they outlast the draws, which may have been lost since
    if name not in results.fits:
        has_draws = trusted_draws(results[name])
        return {"parameters": _parameters(results, name), "curve": None} if has_draws else {}
    return {
        "regression": _is_regression(results, name),
        "parameters": _parameters(results, name),
        "curve": None if results.fits[name].curve is None else _curve(results, name, None),
    }


def _is_regression(results: Results, name: str) -> bool:
    stored = analysis_of(results).record.summaries[name].moments.get("regression", False)
    target = analysis_of(results).record.targets.get(name)
    return stored or bool(target and target.regression)


def _weights(results: Results, have: Container[str]) -> dict[str, float]:
    weights = {name: share for name, share in results.probabilities.items() if share > 1e-12}
    if not weights:
        raise MarglikError("There is nothing to average: the models' evidences failed.")
    if lacking := [name for name in weights if name not in have]:
        raise MarglikError(f"There is nothing to average: {lacking[0]} has no fit.")
    return weights


def average_curve(results: Results, x: Array | None) -> tuple[Array, Array]:
    weights = _weights(results, results.fits)
    for name in weights:
        analysis_of(results).record.require_unchanged(name)
    return mix(list(weights.values()), (_curve(results, name, x) for name in weights))


def _curve(results: Results, name: str, x: Array | None) -> tuple[Array, Array]:
    target, draws = analysis_of(results).record.targets.get(name), trusted_draws(results[name])
    stored = analysis_of(results).record.summaries[name].moments
    if x is None and stored.get("curve"):
        return np.array(stored["curve"][0]), np.array(stored["curve"][1])
    if target and target.regression:
        mean, root = posterior_moments(target.regression)
        design = target.regression.design
        rows = design.matrix if x is None else rows_at(design, x)
        return rows @ mean, np.linalg.norm(rows @ root, axis=1)
    if target and target.curves and draws and (x is None or len(target.curves.series) == 1):
        values = target.rows_of_draws(draws)
        count = np.clip(_CURVE_VALUES // len(target.curves.y if x is None else x), 50, 1000)
        values = values[:: max(1, len(values) // count)]
        curves = (
            in_batches(target.curves.predict, values, len(target.curves.y))
            if x is None
            else target.curves.predict_at(x, values)
        )
        return curves.mean(axis=0), curves.std(axis=0)
    return results.fits[name].predict(x)


def average_parameters(results: Results) -> dict[str, tuple[float, float, float]]:
    sampled = [name for name in results.probabilities if trusted_draws(results[name])]
    stored = [name for name, each in analysis_of(results).record.summaries.items() if each.moments]
    weights = _weights(results, {*results.fits, *sampled, *stored})
    each = _with_common_names(results, weights)
    averages = {}
    for label in dict.fromkeys(label for found in each.values() for label in found):
        having = [name for name in weights if label in each[name]]
        # A regression without a column has a coefficient of 0. Other models simply lack it.
        zero = [name for name in weights if _is_regression(results, name)]
        names = list(dict.fromkeys(having + zero))
        mean, error = mix([weights[n] for n in names], (each[n].get(label, (0, 0)) for n in names))
        averages[label] = float(mean), float(error), sum(weights[name] for name in having)
    return averages


def _with_common_names(results: Results, weights: Mapping[str, float]) -> dict[str, Moments]:
    """Each model's moments, with its repeated lines named as in the most probable model."""
    summaries, best = analysis_of(results).record.summaries, max(weights, key=weights.__getitem__)
    found: dict[str, Moments] = {name: _parameters(results, name) for name in weights}
    for name in weights:
        if name != best and (ours := summaries[name].roles) and (theirs := summaries[best].roles):
            found[name] = named_like(found[name], ours, found[best], theirs)
    return found


def _parameters(results: Results, name: str) -> dict[str, tuple[float, float]]:
    target = analysis_of(results).record.targets.get(name)
    if stored := analysis_of(results).record.summaries[name].moments:
        return stored["parameters"]
    draws = matched_draws(results[name], target, results.fits.get(name))
    if draws and not (target and target.regression):
        flat = {k: v.reshape(-1, *v.shape[2:]) for k, v in draws.items()}
        return {
            label + (str(list(at)) if at else ""): (float(v[:, *at].mean()), float(v[:, *at].std()))
            for label, v in flat.items()
            for at in np.ndindex(v.shape[1:])
        }
    fit = results.fits[name]
    means, errors = list(fit.parameters.values()), list(fit.errors.values())
    if target and target.regression:
        mean, root = posterior_moments(target.regression)
        means, errors = mean.tolist(), np.linalg.norm(root, axis=1).tolist()
    return dict(zip(fit.parameters, zip(means, errors, strict=True), strict=True))


def mix(weights: Sequence[float] | Array, parts: Any) -> tuple[Array, Array]:
    """Mean and standard deviation of a mixture, from those of its parts, in one stable pass."""
    total, mean, scatter = 0.0, np.zeros(()), np.zeros(())
    for weight, (value, error) in zip(weights, parts, strict=True):
        if weight > 0:
            total, gap = total + weight, value - mean
            mean = mean + gap * weight / total
            scatter = scatter + weight * (error**2 + gap**2 * (1 - weight / total))
    return mean, np.sqrt(scatter / total)

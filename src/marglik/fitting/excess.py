"""Finding narrow lines where there are too many places to try: by local excess in the residuals."""

import numpy as np

from marglik.common.arrays import Array, in_batches
from marglik.common.errors import MarglikError
from marglik.fitting.templates import Templates
from marglik.model.curve.curves import Curves
from marglik.model.curve.features import Feature

# Speed: stretches of the data that are followed up, and the nodes tried on each.
_STRETCHES, _NODES_EACH = 12, 24
# Correctness: each length of stretch is this many times the last. The nearest then has about 80%
# of a peak's χ².
_LENGTH_RATIO = 1.6
# Places, in lengths of a stretch from its middle, at which a shape must rise and fall with it.
_PLACES = np.array([-4, -1.5, -0.5, 0, 0.5, 1.5, 4])
_BUMP = np.exp(-2.0 * _PLACES**2)
# Correctness: a feature is local if its shapes typically take up less than this share of the data.
_LOCAL_SHARE = 0.02


def is_local(curves: Curves, templates: Templates) -> bool:
    """Whether the feature is narrow along a single predictor, so that it shows as an excess."""
    if not (templates.grid and templates.grid.is_full):
        return False
    if len(curves.series) > 1 or curves.whiteners or curves.series[0].data.x.ndim > 1:
        return False
    power = (templates.shapes(templates.grid.scores[:: templates.count // 15 + 1]) ** 2).sum(axis=1)
    taken = power.sum(axis=1) / (power.max(axis=1) + 1e-300)
    return bool(np.median(taken) < _LOCAL_SHARE * len(curves.y))


def nodes_on_excess(
    curves: Curves, feature: Feature, templates: Templates, residuals: Array
) -> Array:
    """The nodes whose shapes sit on the stretches where the residuals add up to the most."""
    assert templates.grid
    order = np.argsort(curves.series[0].data.x, kind="stable")
    middles, lengths = _stretches(residuals[order])
    ranks = np.rint(middles[:, None] + lengths[:, None] * _PLACES).astype(int)
    x = curves.series[0].data.x[order[ranks.clip(0, len(order) - 1)]]

    def likeness(scores: Array) -> Array:
        # At a few x a shape costs next to nothing, however long the data are.
        rows, flat = templates.rows(scores), x.ravel()
        rows[:, feature.amplitudes] = 1.0
        without = rows[:1].copy()
        without[:, feature.amplitudes] = 0.0
        shapes = curves.predict_at(flat, rows) - curves.predict_at(flat, without)
        shapes = shapes.reshape(len(rows), *x.shape)
        size = np.linalg.norm(shapes, axis=2)
        # The faint flank of a distant line may have any form, so the size counts too.
        return np.abs(shapes @ _BUMP) / (size + 1e-3 * np.abs(shapes).max() + 1e-300)

    try:
        found = np.nan_to_num(in_batches(likeness, templates.grid.scores, x.size))
    except MarglikError:  # the function works on its own x alone
        return np.empty(0, dtype=int)
    return np.unique(np.argsort(-found, axis=0)[:_NODES_EACH])


def _stretches(residuals: Array) -> tuple[Array, Array]:
    """The middles and lengths of the most significant stretches, apart from their own echoes."""
    totals, found = np.append(0.0, np.cumsum(residuals)), []
    count = int(np.log(len(residuals) / 4) / np.log(_LENGTH_RATIO))
    for length in np.unique(np.ceil(_LENGTH_RATIO ** np.arange(count)).astype(int)):
        excess = np.abs(totals[length:] - totals[:-length]) / np.sqrt(length)
        for _ in range(_STRETCHES):
            start = int(excess.argmax())
            found.append((excess[start], start + (length - 1) / 2, length))
            excess[max(0, start - 2 * length) : start + 2 * length] = 0.0
    kept: list[tuple[float, int]] = []
    for _, middle, length in sorted(found, reverse=True):
        if len(kept) < _STRETCHES and all(
            abs(middle - at) > max(length, size) for at, size in kept
        ):
            kept.append((middle, length))
    middles, lengths = np.transpose(kept)
    return middles, lengths

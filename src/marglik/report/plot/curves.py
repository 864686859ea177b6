"""The figure of the fits."""

from typing import Any

import numpy as np

from marglik.common.arrays import Array
from marglik.common.errors import MarglikError
from marglik.comparison.results import Results, analysis_of
from marglik.fitting.fit import Fit
from marglik.report.plot import style

_BEST: dict[str, Any] = {"color": style.COLOURS[0], "linestyle": "-", "lw": 2.0, "zorder": 5}
_PART: dict[str, Any] = {"color": style.COLOURS[0], "linestyle": ":", "lw": 1.1, "zorder": 4}
_DASHES = ("--", "-.", (0, (6, 2)))
# A curve gets a logarithmic axis if it spans this factor above its noise, and stands above that
# for this share of a decay, or of a line with its wings.
_SPAN, _OF_A_DECAY, _OF_A_LINE = 20, 0.25, 0.6
_MOST_SHOWN = 5000


def fits(
    result: Results,
    *,
    log_x: bool | None = None,
    log_y: bool | None = None,
    ax: Any = None,
    width: Any = None,
) -> Any:
    """The data and every model's fit. The best has its separate lines, 95% band and residuals.

    Parameters
    ----------
    result : Comparison
    log_x : bool, optional
        By default x is logarithmic if its points are spaced so, as FCS lags are.
    log_y : bool, optional
        By default y is logarithmic for a decay, or one line with wide wings as in QENS, that spans
        over a decade. Points that fall below the axis are then marked on it.
    ax : Axes or list of Axes, optional
        Where to draw. A single one shares its place with any further panels.
    width : float or {"column", "page"}, optional
        Of a new figure, in inches.

    Examples
    --------
    >>> data = ml.Data([0, 1, 2, 3, 4], [1.02, 0.58, 0.38, 0.21, 0.14], sigma=0.02)
    >>> line = ml.curves.exponential(ml.Uniform(0, 2), ml.Uniform(0, 5))
    >>> models = {"one": line.given(data), "two": line.repeat(2).given(data)}
    >>> result = ml.compare(models, methods=["laplace", "importance"], seed=1)
    >>> figure = ml.plot.fits(result, width="column")
    """
    canvas = style.Canvas(ax, width)
    curves = {name: fit for name, fit in result.fits.items() if fit.curve is not None}
    style.require(result.best in curves, "curve models")
    best: Any = curves.pop(str(result.best))
    x = _abscissa(best)
    (top,), (bottom,) = canvas.panels(2, 1, 4.8, sharex=True, height_ratios=[3, 1])
    size = (3 if len(x) < 200 else 1.5) * (0.7 if canvas.is_narrow else 1)
    shown = slice(None, None, max(1, len(x) // _MOST_SHOWN))
    _draw_data(top, best, shown, size)
    entries = _draw_best(top, result, best)
    for index, (name, fit) in enumerate(curves.items()):
        colour = style.COLOURS[1 + index % (len(style.COLOURS) - 1)]
        look = {"color": colour, "linestyle": _DASHES[index % len(_DASHES)], "lw": 1.0, "zorder": 3}
        top.plot(*_smooth(fit)[:2], **look)
        entries.append((name, look))
    bottom.plot(x[shown], best.residuals[shown], "o", ms=size, color=style.COLOURS[0])
    bottom.axhline(0, color="0.2", lw=0.8)
    if log_x := x.min() > 0 and np.median(x) < x.max() / 30 if log_x is None else log_x:
        top.set_xscale("log")
    if (not log_x and _suits_a_logarithm(best)) if log_y is None else log_y:
        _make_logarithmic(top, best, shown)
    top.set_ylabel(style.label(best.y_label or "y", 30 if canvas.is_narrow else 50))
    along = style.label(best.x_label or "x", 45 if canvas.is_narrow else 80)
    bottom.set(xlabel=along if x is best.x else "point", ylabel="residual / σ")
    canvas.legend(entries)
    return canvas.finish()


def _draw_data(panel: Any, fit: Any, shown: slice, size: float) -> None:
    x, is_dense = _abscissa(fit), len(fit.y) > 40
    sigma = None if fit.sigma is None else fit.sigma[shown]
    look = {"color": "0.55" if is_dense else "0.2", "zorder": 1 if is_dense else 6}
    panel.errorbar(x[shown], fit.y[shown], sigma, fmt="o", ms=size, ecolor="0.82", lw=0.7, **look)


def _draw_best(panel: Any, result: Results, fit: Fit) -> list[tuple[str, dict[str, Any]]]:
    """Returns its entries in the legend."""
    grid, curve, error = _smooth(fit)
    panel.plot(grid, curve, **_BEST)
    band = curve - 1.96 * error, curve + 1.96 * error
    panel.fill_between(grid, *band, color=_BEST["color"], alpha=0.25, lw=0, zorder=2)
    parts = analysis_of(result).record.summaries[str(result.best)].components
    if parts is None:
        return [(f"{result.best} (best)", _BEST)]
    lines = parts[1:]
    # A background far above zero carries the lines, so that they are seen beside the data.
    base = int(np.abs(lines).mean(axis=1).argmax())
    if np.abs(lines[base]).min() > np.nanmax(curve) - np.nanmin(curve):
        lines = np.where(np.arange(len(lines))[:, None] == base, lines, lines + lines[base])
    panel.plot(parts[0], lines.T, **_PART)
    return [(f"{result.best} (best)", _BEST), ("its parts", _PART)]


def _noise_floor(fit: Any) -> float:
    """The size of the noise where the curve is low."""
    is_low = fit.curve <= np.median(fit.curve)
    return float(np.std((fit.y - fit.curve)[is_low]))


def _suits_a_logarithm(fit: Any) -> bool:
    curve, floor = fit.curve[np.argsort(_abscissa(fit), kind="stable")], _noise_floor(fit)
    if curve.min() < -2 * floor or curve.max() < _SPAN * max(floor, curve.min()) / 2:
        return False
    top, slack = int(curve.argmax()), 0.01 * np.ptp(curve)
    sides = curve[top:], curve[top::-1]
    has_one_top = all((side <= np.minimum.accumulate(side) + slack).all() for side in sides)
    is_decay = top < len(curve) / 4
    share = _OF_A_DECAY if is_decay else _OF_A_LINE
    return bool(has_one_top and np.mean(curve > floor) > share)


def _make_logarithmic(panel: Any, fit: Any, shown: slice) -> None:
    if not fit.curve.max() > 0:
        raise MarglikError("A logarithmic y needs a curve above 0.")
    lowest = max(fit.curve.min(), _noise_floor(fit), 1e-12 * fit.curve.max()) / 5
    panel.set_yscale("log")
    panel.set_ylim(lowest, 1.6 * max(fit.curve.max(), fit.y.max()))
    below = _abscissa(fit)[shown][fit.y[shown] < lowest]
    panel.plot(below, np.full(len(below), 1.08 * lowest), "v", ms=2.5, color="0.55", zorder=1)


def _abscissa(fit: Any) -> Array:
    return fit.x if fit.x is not None and fit.x.ndim == 1 else np.arange(len(fit.y))


def _smooth(fit: Fit) -> tuple[Array, Array, Array]:
    """The fit between the data's points too, where its function is at hand."""
    x = _abscissa(fit)
    if x is fit.x and len(x) < 300:
        grid = np.interp(np.linspace(0, len(x) - 1, 400), np.arange(len(x)), np.sort(x))
        try:
            return grid, *fit.predict(grid)
        except MarglikError:
            pass
    falls = np.flatnonzero(np.diff(x) < 0) + 1
    if 0 < len(falls) <= len(x) // 10:  # series end to end: lift the pen between them
        grid, curve, error = (np.insert(each, falls, np.nan) for each in (x, *fit.predict()))
        return grid, curve, error
    order, (curve, error) = np.argsort(x), fit.predict()
    return x[order], curve[order], error[order]

"""The figure of the fits."""

from typing import Any

import numpy as np

from marglik.common.arrays import Array
from marglik.common.errors import MarglikError
from marglik.comparison.results import Results, analysis_of
from marglik.fitting.fit import Fit
from marglik.report.plot import joint, panels, style

_BEST: dict[str, Any] = {"color": style.COLOURS[0], "linestyle": "-", "lw": 2.0, "zorder": 5}
_PART: dict[str, Any] = {"color": style.COLOURS[0], "linestyle": ":", "lw": 1.1, "zorder": 4}
_DASHES = ("--", "-.", (0, (6, 2)))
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

    A joint model has a labelled panel for each data set. Above those, each law or shared value
    stands beside the separate values of a model that leaves them free.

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
    if analysis_of(result).record.summaries[str(result.best)].joint:
        return joint.draw(result, canvas, log_x, log_y)
    best: Any = curves.pop(str(result.best))
    x = panels.abscissa(best)
    (top,), (bottom,) = canvas.panels(2, 1, 4.8, sharex=True, height_ratios=[3, 1])
    size = (3 if len(x) < 200 else 1.5) * (0.7 if canvas.is_narrow else 1)
    shown = slice(None, None, max(1, len(x) // _MOST_SHOWN))
    panels.draw_data(top, best, shown, size)
    entries = _draw_best(top, result, best)
    for index, (name, fit) in enumerate(curves.items()):
        colour = style.COLOURS[1 + index % (len(style.COLOURS) - 1)]
        look = {"color": colour, "linestyle": _DASHES[index % len(_DASHES)], "lw": 1.0, "zorder": 3}
        top.plot(*_smooth(fit)[:2], **look)
        entries.append((name, look))
    bottom.plot(x[shown], best.residuals[shown], "o", ms=size, color=style.COLOURS[0])
    bottom.axhline(0, color="0.2", lw=0.8)
    if log_x := panels.suits_log_x(best) if log_x is None else log_x:
        top.set_xscale("log")
    if (not log_x and panels.suits_log_y(best)) if log_y is None else log_y:
        panels.make_logarithmic(top, best, shown)
    top.set_ylabel(style.label(best.y_label or "y", 30 if canvas.is_narrow else 50))
    along = style.label(best.x_label or "x", 45 if canvas.is_narrow else 80)
    bottom.set(xlabel=along if x is best.x else "point", ylabel="residual / σ")
    canvas.legend(entries)
    return canvas.finish()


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


def _smooth(fit: Fit) -> tuple[Array, Array, Array]:
    """The fit between the data's points too, where its function is at hand."""
    x = panels.abscissa(fit)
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

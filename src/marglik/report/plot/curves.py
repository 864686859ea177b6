"""Figures of fits and posteriors."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from marglik.common.arrays import Array
from marglik.common.errors import MarglikError, suggestion
from marglik.comparison.reference import trusted_draws
from marglik.comparison.results import Results, analysis_of
from marglik.fitting.fit import Fit
from marglik.report.plot import style

# Counts whose peak is this many times their median get a logarithmic axis.
_DECADES = 30


def fits(result: Results, *, log_x: bool | None = None) -> Any:
    """The data and every model's fit, with the 95% band and the residuals of the best.

    Parameters
    ----------
    result : Comparison
    log_x : bool, optional
        By default x is logarithmic if its points are spaced so, as FCS lags are.
    """
    curves = {name: fit for name, fit in result.fits.items() if fit.curve is not None}
    style.require(result.best in curves, "curve models")
    best: Any = curves[str(result.best)]
    x = _abscissa(best)
    figure, ((top,), (bottom,)) = style.panels(2, 1, 4.8, sharex=True, height_ratios=[3, 1])
    size = 3 if len(x) < 200 else 1.5
    shown = slice(None, None, max(1, len(x) // 5000))
    sigma = None if best.sigma is None else best.sigma[shown]
    top.errorbar(
        x[shown],
        best.y[shown],
        sigma,
        fmt="o",
        ms=size,
        color="0.55" if len(x) > 40 else "0.2",
        ecolor="0.82",
        lw=0.7,
        zorder=1 if len(x) > 40 else 3,
    )
    for index, (name, fit) in enumerate(curves.items()):
        grid, curve, error = _smooth(fit)
        top.plot(grid, curve, lw=1.9 if name == result.best else 1.2, **style.line(index))
        if name == result.best:
            colour = style.line(index)["color"]
            top.fill_between(
                grid, curve - 1.96 * error, curve + 1.96 * error, color=colour, alpha=0.3, lw=0
            )
            bottom.plot(x[shown], best.residuals[shown], "o", ms=size, color=colour)
    bottom.axhline(0, color="0.2", lw=0.8)
    if log_x or (log_x is None and x.min() > 0 and np.median(x) < x.max() / 30):
        top.set_xscale("log")
    if "counts" in (best.noise or "") and best.curve.max() > _DECADES * max(
        np.median(best.curve), 0
    ):
        top.set_yscale("log")
        top.set_ylim(bottom=best.y[best.y > 0].min(initial=best.curve.max()) / 2)
    top.set_ylabel(style.label(best.y_label or "y", 50))
    along = style.label(best.x_label or "x", 80) if x is best.x else "point"
    bottom.set(xlabel=along, ylabel="residual / σ")
    names = [f"{name} (best)" if name == result.best else name for name in curves]
    style.legend(figure, ((name, style.line(index)) for index, name in enumerate(names)))
    return figure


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


def posterior(
    result: Results, model: str | None = None, parameters: Sequence[str] | None = None
) -> Any:
    """Laplace's 1 and 2 sigma ellipses over the sampled posterior, for each pair of parameters.

    Parameters
    ----------
    result : Comparison
    model : str, optional
        By default the best.
    parameters : list of str, optional
        By default the last four.
    """
    model = model or result.best
    style.require(model, "a model with an evidence")
    draws, fit = _columns(result, str(model)), result.fits.get(str(model))
    style.require(draws and fit, "a sampled method and a fit")
    assert fit is not None
    names = list(parameters or list(draws)[-4:])
    for name in set(names) - set(draws):
        raise MarglikError(f"There is no parameter {name!r}. {suggestion(name, draws)}")
    count = len(names)
    figure, axes = style.panels(count, count, 1.0 + 1.4 * count, 1.6 + 1.4 * count, sharex="col")
    places = [list(fit.parameters).index(name) for name in names]
    means, covariance = (
        np.array([fit.parameters[n] for n in names]),
        fit.covariance[np.ix_(places, places)],
    )
    for row, column in np.ndindex(count, count):
        panel, pair = axes[row, column], [column, row]
        if column > row:
            panel.set_visible(False)
        elif column == row:
            _marginal(panel, draws[names[row]], means[row], covariance[row, row])
        else:
            _joint(
                panel,
                [draws[names[at]] for at in pair],
                means[pair],
                covariance[np.ix_(pair, pair)],
            )
            panel.tick_params(labelleft=not column)
        panel.locator_params(nbins=3)
        panel.tick_params(labelsize=8)
        panel.ticklabel_format(scilimits=(-3, 4))
        panel.set_xlabel(style.label(names[column]) if row == count - 1 else "")
        panel.set_ylabel(style.label(names[row]) if column == 0 and row > 0 else "")
    style.legend(
        figure, [("sampled", style.marker(0)), ("Laplace", style.line(1) | {"linestyle": "-"})]
    )
    return figure


def _columns(result: Results, model: str) -> dict[str, Array]:
    """Draws of the fit's own parameters, which for a PyMC model are the unconstrained ones."""
    draws, fit = trusted_draws(result[model]), result.fits.get(model)
    target = analysis_of(result).record.targets.get(model)
    if not draws or fit is None:
        return {}
    if target is not None and target.parameters.labels == list(fit.parameters):
        return dict(zip(fit.parameters, target.rows_of_draws(draws).T, strict=True))
    if "coefficients" in draws and draws["coefficients"].shape[2] == len(fit.parameters):
        return dict(zip(fit.parameters, np.concatenate(draws["coefficients"]).T, strict=True))
    return {name: draws[name].ravel() for name in fit.parameters if name in draws}


def _limits(draws: Array) -> tuple[float, float]:
    low, high = np.percentile(draws, [0.3, 99.7])
    margin = 0.15 * (high - low) or 1.0
    return low - margin, high + margin


def _marginal(panel: Any, draws: Array, mean: Any, variance: Any) -> None:
    grid = np.linspace(*_limits(draws), 300)
    heights = panel.hist(
        draws, 35, range=(grid[0], grid[-1]), density=True, color=style.COLOURS[0], alpha=0.45
    )[0]
    density = np.exp(-0.5 * (grid - mean) ** 2 / variance) / np.sqrt(2 * np.pi * variance)
    panel.plot(grid, density, color=style.COLOURS[1])
    panel.set(xlim=_limits(draws), ylim=(0, 1.5 * heights.max()))
    panel.yaxis.set_visible(False)
    panel.spines["left"].set_visible(False)


def _joint(panel: Any, draws: list[Array], means: Array, covariance: Array) -> None:
    panel.plot(*draws, ".", ms=2, alpha=0.3, color=style.COLOURS[0], mew=0, rasterized=True)
    spread = np.sqrt(np.diag(covariance))
    lag = np.arccos(np.clip(covariance[0, 1] / spread.prod(), -1, 1))
    angle = np.linspace(0, 2 * np.pi, 200)
    for size in (1, 2):
        ellipse = means[:, None] + size * spread[:, None] * np.cos([angle, angle + lag])
        panel.plot(*ellipse, color=style.COLOURS[1], lw=1.2)
    panel.set_ylim(_limits(draws[1]))

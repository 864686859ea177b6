"""The figure of a posterior beside its Gaussian."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from marglik.common.arrays import Array
from marglik.common.errors import MarglikError, suggestion
from marglik.common.units import labelled
from marglik.comparison.reference import trusted_draws
from marglik.comparison.results import Results, analysis_of
from marglik.report.plot import style


def posterior(
    result: Results,
    model: str | None = None,
    parameters: Sequence[str] | None = None,
    *,
    ax: Any = None,
    width: Any = None,
) -> Any:
    """Laplace's 1 and 2 sigma ellipses over the sampled posterior, for each pair of parameters.

    Parameters
    ----------
    result : Comparison
    model : str, optional
        By default the best.
    parameters : list of str, optional
        By default the last four, or three in a narrow figure; of a joint model, of those shared.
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
    >>> figure = ml.plot.posterior(result)
    """
    canvas = style.Canvas(ax, width)
    model = model or result.best
    style.require(model, "a model with an evidence")
    draws, fit = _columns(result, str(model)), result.fits.get(str(model))
    style.require(draws and fit, "a sampled method and a fit")
    assert fit is not None
    joint = analysis_of(result).record.summaries[str(model)].joint
    shared = [name for name in (joint.shared if joint else ()) if name in draws]
    names = list(parameters or (shared or list(draws))[-3 if canvas.is_narrow else -4 :])
    for name in set(names) - set(draws):
        raise MarglikError(f"There is no parameter {name!r}. {suggestion(name, draws)}")
    count, units = len(names), analysis_of(result).record.summaries[str(model)].units
    titles = [style.label(labelled(name, units.get(name, "")), 16) for name in names]
    axes = canvas.panels(count, count, 1.0 + 1.4 * count, 1.6 + 1.4 * count, sharex="col")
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
        panel.locator_params(nbins=2 if canvas.is_narrow else 3)
        panel.tick_params(labelsize=8)
        panel.ticklabel_format(scilimits=(-3, 4))
        panel.set_xlabel(titles[column] if row == count - 1 else "")
        panel.set_ylabel(titles[row] if column == 0 and row > 0 else "")
    canvas.legend([("sampled", style.marker(0)), ("Laplace", style.line(1) | {"linestyle": "-"})])
    if canvas.is_narrow:
        for panel in axes[-1]:
            panel.tick_params(axis="x", labelrotation=45)
    return canvas.finish()


def _columns(result: Results, model: str) -> dict[str, Array]:
    """Draws of the fit's own parameters, which for a PyMC model are the unconstrained ones."""
    draws, fit = trusted_draws(result[model]), result.fits.get(model)
    target = analysis_of(result).record.targets.get(model)
    if not draws or fit is None:
        return {}
    if target is not None and target.parameters.labels == list(fit.parameters):
        shift = target.reporting_shift(rows := target.rows_of_draws(draws))
        return dict(zip(fit.parameters, (rows if shift is None else rows + shift).T, strict=True))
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

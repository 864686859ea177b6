"""Figures of results as something varies: priors, fixed parameters, data sets or noise."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from marglik.common.arrays import Array
from marglik.common.units import labelled
from marglik.comparison.family_conclusion import label
from marglik.model.declarations.labels import COUNT
from marglik.report.plot import style
from marglik.running.batch import labels_of, sums_counts, unit_in
from marglik.running.grid import EvidenceMap


def sensitivity(study: Any, *, ax: Any = None, width: Any = None) -> Any:
    """Each model's ln B against the best as the priors widen. Above 0, that model wins.

    Parameters
    ----------
    study : Sensitivity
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
    >>> figure = ml.plot.sensitivity(result.sensitivity())
    """
    canvas = style.Canvas(ax, width)
    frame, baseline = study.to_frame(), study.baseline
    names = [name for name in dict.fromkeys(frame.model) if name != baseline]
    style.require(names, "two or more models")
    ((panel,),) = canvas.panels(1, 1, 3.4)
    for index, name in enumerate(names):
        rows = frame[frame.model == name]
        panel.errorbar(rows.factor, rows.log_bayes_factor, 2 * rows.error, **style.series(index))
    panel.axhspan(-1, 1, color="0.9", zorder=0)
    panel.axhline(0, color="0.2", lw=0.8)
    for factor, _, _ in study.changes:
        panel.axvline(factor, color="0.4", ls=":")
    style.log_ticks(panel, frame.factor)
    style.compress(panel, "y", frame.log_bayes_factor, 10.0)
    panel.set(xlabel="factor on the priors' width", ylabel=f"ln Z − ln Z({style.label(baseline)})")
    canvas.legend(((name, style.series(index)) for index, name in enumerate(names)))
    return canvas.finish()


def evidence_map(found: EvidenceMap, *, ax: Any = None, width: Any = None) -> Any:
    """The map of ln Z below its peak, with the slices through the peak. Crosses are not ok.

    Parameters
    ----------
    found : EvidenceMap
    ax : Axes or list of Axes, optional
        Where to draw. A single one shares its place with any further panels.
    width : float or {"column", "page"}, optional
        Of a new figure, in inches.

    Examples
    --------
    >>> model = ml.Model(lambda a, b: -(a**2) - b**2, a=ml.Normal(0, 1), b=ml.Normal(0, 1))
    >>> found = ml.evidence_map(model, {"a": [-1, 0, 1], "b": [-1, 0, 1]})
    >>> figure = ml.plot.evidence_map(found)
    """
    canvas = style.Canvas(ax, width)
    (first, xs), (second, ys) = found.axes.items()
    peak, slices = np.nanmax(found.log_z), found.slices
    depth = float(np.clip(peak - np.nanpercentile(found.log_z, 50), 5, 200))
    options: Any = {
        "width_ratios": [3, 1],
        "height_ratios": [1, 3],
        "sharex": "col",
        "sharey": "row",
    }
    ((top, corner), (main, side)) = canvas.panels(2, 2, 5.2, **options)
    corner.set_visible(False)
    mesh = main.pcolormesh(
        xs, ys, (found.log_z - peak).T, cmap="cividis", vmin=-depth, vmax=0, rasterized=True
    )
    rows, columns = np.nonzero(found.status != "ok")
    main.plot(xs[rows], ys[columns], "x", color="white", ms=3, mew=0.7)
    main.plot(*found.best.values(), "*", color=style.COLOURS[1], ms=11)
    top.plot(xs, slices[first] - peak, **style.series(0) | {"markersize": 3})
    side.plot(slices[second] - peak, ys, **style.series(0) | {"markersize": 3})
    top.set(ylim=(-depth, 0.1 * depth), ylabel="ln Z − peak")
    side.set(xlim=(-depth, 0.1 * depth), xlabel="ln Z − peak")
    main.set(xlabel=style.label(first), ylabel=style.label(second))
    side.figure.colorbar(mesh, ax=side, label="ln Z − peak", extend="min", fraction=0.25)
    return canvas.finish()


def across(batch: Any, parameters: Sequence[str] = (), *, ax: Any = None, width: Any = None) -> Any:
    """Model probabilities across Q or across files, and chosen parameters of each best model.

    Where counts are summed over several models, the probabilities are those of the counts.

    Parameters
    ----------
    batch : Batch
    parameters : list of str, optional
        Names such as ``"fwhm_1"``, or of derived quantities.
    ax : Axes or list of Axes, optional
        Where to draw. A single one shares its place with any further panels.
    width : float or {"column", "page"}, optional
        Of a new figure, in inches.

    Examples
    --------
    >>> line = ml.curves.exponential(ml.Uniform(0, 2), ml.Uniform(0, 5))
    >>> x = np.linspace(0, 5, 30)
    >>> datasets = {f"run {k}": ml.Data(x, np.exp(-k * x), 0.02) for k in (1, 2)}
    >>> batch = ml.compare_many(lambda data: {"one": line.given(data)}, datasets, seed=1)
    >>> figure = ml.plot.across(batch, ["rate"])
    """
    canvas = style.Canvas(ax, width)
    frame = batch.to_frame()
    quantity, sources = "probability", frame.best.to_numpy()
    if sums_counts(batch.rows):
        quantity = "count_probability"
        sources = np.array([label(COUNT, row.get("count_of_best")) for row in batch.rows])
    models = labels_of(quantity, frame)
    style.require(models, "a data set that did not fail")
    names = [name for name in parameters if f"value[{name}]" in frame]
    axes = canvas.panels(1 + len(names), 1, 2.8 + 1.4 * len(names), sharex=True)
    x = _positions(axes[-1, 0], list(frame.data))
    looks = [
        style.series(index) | ({"linestyle": "none", "markersize": 2} if len(x) > 60 else {})
        for index in range(len(models))
    ]
    for model, look in zip(models, looks, strict=True):
        axes[0, 0].plot(x, frame[f"{quantity}[{model}]"], **look)
    axes[0, 0].set(ylabel="probability", ylim=(-0.05, 1.05))
    for panel, name in zip(axes[1:, 0], names, strict=True):
        values, errors = frame[f"value[{name}]"], frame[f"error[{name}]"]
        for index, model in enumerate(models):  # marked by the model that each value comes from
            rows = sources == model
            panel.plot(x[rows], values[rows], ls="none", **style.marker(index))
        # One undetermined value must not set the scale.
        limits = np.array(panel.get_ylim()) + 2 * np.nan_to_num(errors.median()) * np.array([-1, 1])
        panel.vlines(x, values - errors, values + errors, color="0.4", lw=0.8, zorder=0)
        panel.set(ylim=limits, ylabel=style.label(labelled(name, unit_in(batch.rows, name))))
    canvas.legend(zip(models, looks, strict=True))
    return canvas.finish()


def _positions(panel: Any, names: list[str]) -> Array:
    """Names such as "Q=0.5" give a numerical axis."""
    titles, _, values = zip(*(name.rpartition("=") for name in names), strict=True)
    try:
        if len(set(titles)) == 1 and titles[0]:
            x = np.array(values, dtype=float)
            panel.set_xlabel(style.label(titles[0], 60))
            return x
    except ValueError:
        pass
    if len(names) <= 24:
        panel.set_xticks(
            range(len(names)), [style.label(n) for n in names], rotation=45, ha="right"
        )
    else:
        panel.set_xlabel("data set")
    return np.arange(len(names))


def simulation(study: Any, *, ax: Any = None, width: Any = None) -> Any:
    """For each true model: how often each method picks it, and how far each closed form is off.

    The axis is the noise level, or the number of points if only that was varied. Where both were,
    each sample size has its own column. The error is in the true model's ln Z, or in ln B for a
    form that lacks a constant. Its bar reaches the largest for any model and data set.

    Parameters
    ----------
    study : Simulation
    ax : Axes or list of Axes, optional
        Where to draw. A single one shares its place with any further panels.
    width : float or {"column", "page"}, optional
        Of a new figure, in inches.

    Examples
    --------
    >>> line = ml.curves.exponential(ml.Uniform(0, 2), ml.Uniform(0, 5))
    >>> candidates = {"one": line, "two": line.repeat(2)}
    >>> x = np.linspace(0, 5, 30)
    >>> study = ml.simulate(candidates, x, 0.02, repeats=3, methods="laplace", seed=1)
    >>> figure = ml.plot.simulation(study)
    """
    canvas = style.Canvas(ax, width)
    frame = study.to_frame()
    frame["sigma"] = frame.sigma.astype(float).fillna(0.0)  # counts and PyMC models have none
    varied, held = ("sigma", "points") if frame.sigma.nunique() > 1 else ("points", "sigma")
    groups, methods = (
        list(frame.groupby(["truth", held], sort=False)),
        list(dict.fromkeys(frame.method)),
    )
    natural = max(style.WIDTH, 2.2 * len(groups))
    axes = canvas.panels(2, len(groups), 5.0, natural, sharex=True, sharey="row")
    for (top, bottom), ((truth, value), group) in zip(axes.T, groups, strict=True):
        for index, method in enumerate(methods):
            rows = group[group.method == method].sort_values(varied)
            x = rows[varied] * 1.03 ** (index - (len(methods) - 1) / 2)  # apart, so that none hides
            top.errorbar(x, rows.right, rows.right_error, elinewidth=0.7, **style.series(index))
            bottom.plot(x, rows.median_error, **style.series(index))
            bottom.vlines(
                x, rows.median_error, rows.largest_error, style.series(index)["color"], lw=0.7
            )
        setting = f", {held} {value:g}" if value else ""
        top.set_title(
            style.label(f"truth: {truth}{setting}", 14 if canvas.is_narrow else 34), fontsize=10
        )
        bottom.axhline(0.5, color="0.5", lw=0.8, zorder=0)
        bottom.set(xlabel=varied, yscale="log")
        style.log_ticks(bottom, frame[varied])
    axes[0, 0].set(ylabel="share picking the truth", ylim=(-0.05, 1.05))
    axes[1, 0].set_ylabel("error: median, up to the worst")
    quantities = frame.groupby("method").quantity.first()
    canvas.legend((f"{m} ({quantities[m]})", style.series(at)) for at, m in enumerate(methods))
    return canvas.finish()

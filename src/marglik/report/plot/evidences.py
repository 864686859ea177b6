"""Figures of one comparison's evidences."""

from typing import Any

import numpy as np

from marglik.comparison.reference import is_on_trial
from marglik.comparison.results import Results, analysis_of
from marglik.report.blocks import share
from marglik.report.plot import style


def evidence(result: Results, *, ax: Any = None, width: Any = None) -> Any:
    """ln Z by model and method with two errors either side, each model on a scale of its own.

    Forms that lack a constant are left out; `errors` shows them. Open markers are suspect.

    Parameters
    ----------
    result : Comparison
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
    >>> figure = ml.plot.evidence(result)
    """
    canvas = style.Canvas(ax, width)
    rows = {
        name: {m: e for m, e in row.items() if e.kind != "relative" and e.status != "failed"}
        for name, row in result.items()
    }
    rows = {name: row for name, row in rows.items() if row}
    style.require(rows, "an absolute evidence")
    methods = list(dict.fromkeys(method for row in rows.values() for method in row))
    columns = min(len(rows), 2 if canvas.is_narrow else 4 if len(rows) % 3 else 3)
    height = -(-len(rows) // columns) * (1.2 + 0.28 * len(methods))
    axes = canvas.panels(-(-len(rows) // columns), columns, height, sharey=True)
    for panel in axes.flat[len(rows) :]:
        panel.set_visible(False)
    for panel, (name, row) in zip(axes.flat, rows.items(), strict=False):
        for method, each in row.items():
            look = style.marker(result.methods.index(method), each.status == "ok")
            panel.errorbar(each.log_z, methods.index(method), xerr=2 * (each.error or 0), **look)
        low, high = panel.get_xlim()
        margin = max(0.1 * (high - low), 0.5 - (high - low) / 2)
        panel.axvline(analysis_of(result).value(name).value, color="0.6", lw=0.8, zorder=0)
        panel.set(xlim=(low - margin, high + margin), xlabel="ln Z")
        panel.set_title(style.label(name, 18), fontsize=10)
        panel.ticklabel_format(axis="x", useOffset=abs(low) > 1e6)
        panel.locator_params(axis="x", nbins=2)
        panel.tick_params(axis="x", labelsize=8)
    style.name_rows(axes[0, 0], methods)
    return canvas.finish()


def errors(result: Results, *, ax: Any = None, width: Any = None) -> Any:
    """Each closed form's error against the sampled value, with the tolerance as a band.

    For a form that lacks a constant it is the error in ln B against the best model. Open markers
    are suspect.

    Parameters
    ----------
    result : Comparison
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
    >>> figure = ml.plot.errors(result)
    """
    canvas = style.Canvas(ax, width)
    checks = {
        (name, method): check
        for name, row in result.items()
        for method, each in row.items()
        if is_on_trial(each)
        and not np.isnan((check := analysis_of(result).check(name, method)).difference)
        and not check.is_anchor
    }
    style.require(checks, "a closed form and a sampled method")
    methods, names = list(dict.fromkeys(method for _, method in checks)), list(result)
    ((panel,),) = canvas.panels(1, 1, 1.3 + len(names) * (0.2 + 0.13 * len(methods)))
    for (name, method), check in checks.items():
        place = names.index(name) + 0.7 * ((methods.index(method) + 0.5) / len(methods) - 0.5)
        look = style.marker(result.methods.index(method), result[name][method].status == "ok")
        panel.errorbar(check.difference, place, xerr=2 * check.error, **look)
    tolerance = analysis_of(result).tolerance
    panel.axvspan(-tolerance, tolerance, color="0.9", zorder=0)
    panel.axvline(0, color="0.5", lw=0.8, zorder=0)
    for edge in np.arange(len(names) - 1) + 0.5:
        panel.axhline(edge, color="0.8", lw=0.5, zorder=0)
    style.compress(panel, "x", (check.difference for check in checks.values()), 1.0)
    style.name_rows(panel, names)
    panel.set_xlabel("closed form − sampled value")
    canvas.legend((m, style.marker(result.methods.index(m))) for m in methods)
    return canvas.finish()


def probabilities(result: Results, *, ax: Any = None, width: Any = None) -> Any:
    """Bayes factors against the best model, with Kass and Raftery's steps, and probabilities.

    Parameters
    ----------
    result : Comparison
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
    >>> figure = ml.plot.probabilities(result)
    """
    canvas = style.Canvas(ax, width)
    style.require(result.best, "a model with an evidence")
    factors = [result.log_bayes_factor(name, str(result.best)) for name in result]
    ((left, right),) = canvas.panels(
        1, 2, 1.0 + 0.42 * len(result), sharey=True, width_ratios=[3, 2]
    )
    for place, factor in enumerate(factors):
        look = style.marker(0, not factor.suspect)
        left.errorbar(factor.value, place, xerr=2 * (factor.error or 0), **look)
    for step, shade in ((1, "0.8"), (3, "0.88"), (5, "0.95")):
        left.axvspan(-step, 0, color=shade, zorder=-step, lw=0)
    style.compress(left, "x", (factor.value for factor in factors), 10.0)
    left.set_xlim(right=max(1.0, np.nanmax([factor.value for factor in factors]) + 1))
    left.set_xlabel("ln B against the best" + " (shaded: 1, 3, 5)" * (not canvas.is_narrow))
    shares = list(result.probabilities.values())
    bars = right.barh(range(len(result)), np.nan_to_num(shares), 0.6, color=style.COLOURS[0])
    right.bar_label(bars, [share(each) for each in shares], padding=3, fontsize=9)
    right.set(xlim=(0, 1.6 if canvas.is_narrow else 1.25), xticks=[0, 0.5, 1], xlabel="probability")
    style.name_rows(left, result)
    return canvas.finish()


def occam(result: Results, *, ax: Any = None, width: Any = None) -> Any:
    """The evidence split into the best fit, ln L, and the Occam factor, ln Z − ln L.

    Parameters
    ----------
    result : Comparison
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
    >>> figure = ml.plot.occam(result)
    """
    canvas = style.Canvas(ax, width)
    parts = {}
    for name, fit in result.fits.items():
        value = analysis_of(result).value(name)
        if value.methods and result[name][value.methods[0]].kind != "relative":
            parts[name] = np.array(
                [fit.log_likelihood, value.value - fit.log_likelihood, value.value]
            )
    style.require(result.best in parts, "fits and absolute evidences")
    gaps = np.array(list(parts.values())) - parts[str(result.best)]
    axes = canvas.panels(1, 3, 1.3 + 0.42 * len(parts), sharey=True, sharex=True)
    titles = ("fit: ln L", "+ Occam" if canvas.is_narrow else "+ ln Occam factor", "= ln Z")
    for index, (panel, title) in enumerate(zip(axes[0], titles, strict=True)):
        panel.barh(range(len(parts)), gaps[:, index], 0.6, color=style.COLOURS[index])
        for place, gap in enumerate(gaps[:, index]):  # beside the axis, where no bar is
            side = (
                {"ha": "left", "xytext": (4, 0)} if gap <= 0 else {"ha": "right", "xytext": (-4, 0)}
            )
            panel.annotate(
                f"{gap:+z.1f}".replace("-", "−") if gap else "0",
                (0, place),
                textcoords="offset points",
                va="center",
                fontsize=9,
                **side,
            )
        panel.axvline(0, color="0.2", lw=0.8)
        panel.set_title(title, fontsize=10)
        panel.tick_params(axis="x", labelsize=8)
    reach = 1.1 * np.abs(gaps).max() or 1.0
    style.compress(axes[0, 0], "x", gaps.ravel(), 10.0)
    axes[0, 0].set_xlim(-reach, reach)
    if reach > 44:
        decade = 10 ** np.floor(np.log10(reach))
        axes[0, 0].set_xticks([-decade, 0, decade])
    axes[0, 1].set_xlabel(f"relative to {style.label(str(result.best))}")
    style.name_rows(axes[0, 0], parts)
    return canvas.finish()


def explanation(causes: Any, *, ax: Any = None, width: Any = None) -> Any:
    """A closed form's miss, built up from its causes. The last bar has two errors either side.

    Parameters
    ----------
    causes : Explanation, or list of them
        From `Comparison.explain`. Each gets a panel.
    ax : Axes or list of Axes, optional
        Where to draw. A single one shares its place with any further panels.
    width : float or {"column", "page"}, optional
        Of a new figure, in inches.

    Examples
    --------
    >>> model = ml.Model(lambda a: -0.5 * a**2, a=ml.Uniform(0, 5))
    >>> result = ml.compare({"edge": model}, methods=["laplace", "importance"], seed=1)
    >>> figure = ml.plot.explanation(result.explain("edge", "laplace"))
    """
    canvas = style.Canvas(ax, width)
    every = list(causes) if isinstance(causes, list | tuple) else [causes]
    style.require(every and all(hasattr(each, "against") for each in every), "result.explain(...)")
    columns = 1 if canvas.is_narrow else min(len(every), 2)
    rows = -(-len(every) // columns)
    height = rows * (1.3 + 0.24 * max(map(len, every)))
    axes = canvas.panels(rows, columns, height, style.WIDTH if columns > 1 else 5.0)
    for panel, each in zip(axes.flat, every, strict=False):
        _waterfall(panel, each)
    for panel in axes.flat[len(every) :]:
        panel.set_visible(False)
    return canvas.finish()


def _waterfall(panel: Any, causes: Any) -> None:
    named = {cause: each for cause, each in causes.items() if cause != "constant"}  # it dwarfs all
    shares = np.array([*named.values(), sum(named.values())])
    starts, places = np.r_[0, np.cumsum(shares[:-2]), 0], np.arange(len(shares))
    colours = [*(style.COLOURS[int(each > 0)] for each in shares[:-1]), "0.45"]
    panel.barh(places, shares, 0.6, starts, color=colours)
    panel.errorbar(shares[-1], places[-1], xerr=2 * causes.error, color="black", lw=0.8)
    panel.vlines((starts + shares)[:-1], places[:-1] - 0.3, places[1:] + 0.3, "0.3", lw=0.5)
    for place, share_of_miss in enumerate(shares):
        text = f"{share_of_miss:+z.2f}".replace("-", "−")
        where = {"xycoords": ("axes fraction", "data"), "va": "center", "fontsize": 9}
        panel.annotate(text, (1.02, place), **where)
    panel.axvline(0, color="0.2", lw=0.8)
    panel.use_sticky_edges = False
    panel.margins(x=0.05)
    style.name_rows(panel, [*named, "miss"])
    quantity = f"ln B against {causes.against}" if causes.against else "ln Z"
    quantity += ", its constant aside" * ("constant" in causes)
    panel.set_xlabel(style.label(f"error in {quantity}", 34))
    panel.set_title(style.label(f"{causes.method} on {causes.model}", 30), fontsize=10)

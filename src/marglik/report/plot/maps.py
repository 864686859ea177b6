"""Figures of a sweep: the miss along one setting or against cost, and a map over two."""

from collections.abc import Sequence
from itertools import product
from typing import Any

import numpy as np

from marglik.common.errors import MarglikError, suggestion
from marglik.comparison.accuracy import accuracy, grouped, is_judged
from marglik.comparison.scoring import Run
from marglik.report.plot import style

_COST = "calls"
#: What a run can come to, with its colour and its hatching.
_OUTCOMES = {
    "within {:g}": ("#9CCBE8", ""),
    "within, but flagged": ("#DDEDF7", ""),
    "off, and flagged": ("#F6D58A", ""),
    "off, and ok": (style.COLOURS[1], "////"),
}
# A miss below this is drawn at it, so that an exact form does not squash the rest.
_LEAST = 1e-3
# With more panels than this a figure cannot be read.
_MOST_PANELS = 36


def sweep(
    study: Any,
    x: str | None = None,
    y: str | None = None,
    *,
    model: str | None = None,
    ax: Any = None,
    width: Any = None,
) -> Any:
    """Each method's miss along one setting or against its cost, or a map of it over two settings.

    A curve shows the root mean square of the miss, from 0.001 up, and the tolerance as a line. In a
    map, each cell is shared out among its runs: within the tolerance or off, and flagged by the
    method or not. Its number is the median miss. Any further setting gets panels of its own.

    Parameters
    ----------
    study : Sweep
    x, y : str, optional
        The settings on the axes; `x` alone gives curves, and may be ``"calls"``. By default those
        that vary, and the calls if the budget does.
    model : str, optional
        Whose ln Z to judge. By default, with several models, ln B between the two best.
    ax : Axes or list of Axes, optional
        Where to draw. A single one shares its place with any further panels.
    width : float or {"column", "page"}, optional
        Of a new figure, in inches.

    Examples
    --------
    >>> study = ml.sweep(ml.families.gaussian, {"n": [10, 100]}, ["laplace", "bic"], workers=1)
    >>> figure = ml.plot.sweep(study)
    """
    canvas, (runs, quantity) = style.Canvas(ax, width), _judged(study, model)
    varied = [name for name, values in study.grid.items() if len(values) > 1]
    if x is None and y is None:
        x, y, *_ = [_COST, None] if "budget" in varied or not varied else [*varied, None]
    x = x or next((name for name in varied if name != y), None)
    for name in (x, y):
        if name not in (*study.grid, None, *[_COST] * (y is None)) or x == y or x is None:
            known = [*study.grid, _COST]
            raise MarglikError(
                f"Give x, or x and y, from the settings. {suggestion(str(name), known)}"
            )
    assert x
    rest = [name for name in varied if name not in (x, y, "budget" if x == _COST else None)]
    panels = grouped(runs, rest)
    methods = list(dict.fromkeys(run["method"] for run in study.runs))
    if len(panels) * (len(methods) if y else 1) > _MOST_PANELS:
        raise MarglikError("There are too many settings to draw. Use to_frame(), or sweep fewer.")
    titles = [", ".join(map(_named, rest, key)) for key in panels]
    if y:
        _maps(
            canvas, study, [*zip(titles, panels.values(), strict=True)], methods, (x, y), quantity
        )
    else:
        _curves(canvas, study, [*zip(titles, panels.values(), strict=True)], methods, x, quantity)
    return canvas.finish()


def _judged(study: Any, model: str | None) -> tuple[list[Run], str]:
    """The runs whose reference is ok, with those that failed, and the quantity that they miss."""
    if not hasattr(study, "grid"):
        raise MarglikError(f"plot.sweep draws a sweep, not a {type(study).__name__}.")
    names = list(dict.fromkeys(run["model"] for run in study.runs if run["model"] is not None))
    if model is not None and model not in names:
        raise MarglikError(f"The sweep has no model {model!r}. {suggestion(model, names)}")
    is_factor = model is None and study.bayes_factors
    runs = (
        study.bayes_factors if is_factor else [r for r in study.runs if model in (None, r["model"])]
    )
    runs = [
        r for r in runs if is_judged(r) or (r["status"], r["reference_status"]) == ("failed", "ok")
    ]
    style.require(any(map(is_judged, runs)), "a run with a value to judge")
    return runs, "ln B" if is_factor else "ln Z"


def _text(value: Any) -> str:
    return f"{value:.3g}" if isinstance(value, float) else str(value)


def _named(name: str, value: Any) -> str:
    return value if isinstance(value, str) else f"{name} {_text(value)}"


def _is_number(value: Any) -> bool:
    return isinstance(value, int | float) and not isinstance(value, bool)


def _in_order(values: Sequence[Any]) -> list[Any]:
    return sorted(values) if all(map(_is_number, values)) else list(values)


def _curves(
    canvas: style.Canvas, study: Any, panels: list[Any], methods: list[str], x: str, quantity: str
) -> None:
    columns = min(len(panels), 2 if canvas.is_narrow else 3 if len(panels) != 4 else 2)
    rows = -(-len(panels) // columns)
    axes = canvas.panels(rows, columns, 3.4 if rows == 1 else 0.8 + 1.9 * rows, sharey=True)
    values = _in_order(study.grid.get(x, [0]))
    is_scale = all(map(_is_number, values))
    along = [x] if x != _COST else ["budget"] * ("budget" in study.grid)
    for panel, (title, runs) in zip(axes.flat, panels, strict=False):
        for (method,), own in grouped(runs, ["method"]).items():
            found = [each for each in accuracy(own, along, "reference_error") if each["judged"]]
            places = [each[x] if is_scale else values.index(each[x]) for each in found]
            line = sorted(zip(places, (max(each["rmse"], _LEAST) for each in found), strict=True))
            look = style.series(methods.index(method)) | ({} if is_scale else {"linestyle": "none"})
            panel.plot(*np.reshape(line, (-1, 2)).T, **look)
        panel.axhline(study.tolerance, color="0.5", lw=0.8, zorder=0)
        panel.set(yscale="log", xlabel=style.label("calls of the likelihood" if x == _COST else x))
        panel.set_title(style.label(title, 72 // columns), fontsize=10)
        _scale_x(panel, x, values, is_scale)
    for panel in axes.flat[len(panels) :]:
        panel.set_visible(False)
    is_floored = any(_LEAST in line.get_ydata() for each in axes.flat for line in each.lines)
    for panel in axes[:, 0]:
        panel.set_ylabel(f"RMSE in {quantity}" + f"\n(less is drawn at {_LEAST:g})" * is_floored)
    entries = [(method, style.series(index)) for index, method in enumerate(methods)]
    canvas.legend([*entries, ("tolerance", {"color": "0.5", "linestyle": "-", "lw": 0.8})])


def _scale_x(panel: Any, x: str, values: list[Any], is_scale: bool) -> None:
    from matplotlib.ticker import LogLocator

    if x == _COST:
        panel.set_xscale("log")
        is_short = np.divide(*panel.get_xlim()) > 0.01  # powers of ten alone would be too few
        panel.xaxis.set_major_locator(LogLocator(subs=(1, 2, 5) if is_short else (1,)))
        panel.xaxis.set_major_formatter("{x:,.0f}")
        panel.tick_params(axis="x", which="minor", labelbottom=False)
    elif not is_scale:
        labels = [style.label(_text(each), 16) for each in values]
        panel.set_xticks(range(len(values)), labels, rotation=40, ha="right")
    elif values[0] > 0 and values[-1] > 8 * values[0]:
        style.log_ticks(panel, values)


def _maps(
    canvas: style.Canvas,
    study: Any,
    panels: list[Any],
    methods: list[str],
    names: tuple[str, str],
    quantity: str,
) -> None:
    across, up = (_in_order(study.grid[name]) for name in names)
    count = len(panels) * len(methods)
    columns = min(len(methods), 1 if canvas.is_narrow else 3 if len(across) <= 4 != count else 2)
    rows = -(-count // columns)
    height = 0.7 + rows * (1.0 + 0.4 * len(up))
    axes = canvas.panels(rows, columns, height, style.WIDTH if columns > 1 else 4.8, sharey=True)
    for panel, ((title, runs), method) in zip(axes.flat, product(panels, methods), strict=False):
        own = grouped((run for run in runs if run["method"] == method), names)
        for (first, second), cell in own.items():
            _cell(panel, across.index(first), up.index(second), cell, study.tolerance)
        panel.set_xticks(range(len(across)), [style.label(_text(each), 10) for each in across])
        panel.set_yticks(range(len(up)), [style.label(_text(each), 16) for each in up])
        panel.set(xlim=(-0.5, len(across) - 0.5), ylim=(-0.5, len(up) - 0.5))
        panel.set_xlabel(style.label(names[0]))
        heading = f"{method}{', ' * bool(title)}{title}: miss in {quantity}"
        panel.set_title(style.label(heading, 80 // max(columns, 2)), fontsize=10)
        panel.spines[:].set_visible(False)
        panel.tick_params(length=0)
    for panel in axes.flat[count:]:
        panel.set_visible(False)
    for panel in axes[:, 0]:
        panel.set_ylabel(style.label(names[1]))
    square = {"marker": "s", "markersize": 9, "mec": "0.5", "mew": 0.5}
    outcomes = _OUTCOMES.items()
    canvas.legend((n.format(study.tolerance), square | {"mfc": each[0]}) for n, each in outcomes)


def _cell(panel: Any, column: int, row: int, runs: list[Run], tolerance: float) -> None:
    """A bar of the outcomes' shares, under the median miss. A failed run is off and flagged."""
    is_within = np.array([abs(run["miss"]) <= tolerance for run in runs])
    is_ok = np.array([run["status"] == "ok" for run in runs])
    kinds = is_within & is_ok, is_within & ~is_ok, ~is_within & ~is_ok, ~is_within & is_ok
    left = column - 0.47
    for kind, (colour, hatch) in zip(kinds, _OUTCOMES.values(), strict=True):
        if span := 0.94 * kind.mean():
            panel.barh(row, span, 0.9, left, color=colour, hatch=hatch, edgecolor="white", lw=0)
            left += span
    if misses := [run["miss"] for run in runs if is_judged(run)]:
        middle = float(np.median(misses))
        shown = f"{middle:+z.{2 if abs(middle) < 1 else 1 if abs(middle) < 10 else 0}f}"
        box = {"facecolor": "white", "alpha": 0.75, "lw": 0, "pad": 1}
        panel.text(column, row, shown.replace("-", "−"), ha="center", va="center", size=8, bbox=box)

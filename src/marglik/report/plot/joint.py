"""The figure of a joint fit: what ties its data sets, above a labelled panel for each."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from marglik.common.units import labelled
from marglik.comparison.joint import Joint
from marglik.comparison.results import Results, analysis_of
from marglik.comparison.summary import Summary
from marglik.fitting.fit import Fit
from marglik.report.plot import panels, style

# Up to so many data sets, each has its residuals below it. At most so many quantities are drawn.
_WITH_RESIDUALS, _MOST_TIES = 24, 3
# In inches: the height of the ties' row, of a fit, and of its residuals.
_TIES_HEIGHT, _FIT_HEIGHT, _RESIDUALS_HEIGHT = 3.2, 1.25, 0.45
# Points that are drawn of one data set, and the size of a panel's text.
_MOST_SHOWN, _TEXT = 700, 7
_BY_NUMBER = "data set"
_POINTS: dict[str, Any] = {"color": "0.15", "marker": "o", "markersize": 3.5}


@dataclass
class _Quantity:
    """A parameter that some models tie, and that another leaves to each data set."""

    name: str
    unit: str
    #: What the data sets are laid out by, and the place of each.
    axis: str
    places: list[float]
    #: By model, rows of a place, the value and its error.
    curves: dict[str, np.ndarray] = field(default_factory=dict)


def draw(result: Results, canvas: style.Canvas, log_x: bool | None, log_y: bool | None) -> Any:
    """Return the figure of the best model, which is a joint one."""
    analysis = analysis_of(result)
    summaries = {name: analysis.record.summaries[name] for name in analysis.ranking}
    best, quantities = summaries[str(result.best)], _quantities(summaries)[:_MOST_TIES]
    assert best.joint and best.fit
    fits, looks = best.joint.fits(best.fit), _looks(list(summaries))
    tops, cells = _layout(canvas, len(quantities), len(fits))
    entries = {f"{result.best} (best)": looks[str(result.best)]}
    for panel, quantity in zip(tops, quantities, strict=True):
        entries |= _draw_quantity(panel, quantity, summaries, looks)
    is_log_y = 2 * sum(map(panels.suits_log_y, fits)) >= len(fits) and all(map(_is_positive, fits))
    titles = _titles(best.joint, any(each.axis == _BY_NUMBER for each in quantities))
    for cell, title, fit in zip(cells, titles, fits, strict=True):
        is_log_x = panels.suits_log_x(fit) if log_x is None else log_x
        _draw_fit(cell, fit, is_log_x, (is_log_y and not is_log_x) if log_y is None else log_y)
        cell[0].set_title(style.label(title, 24 if len(fits) < 13 else 17), size=_TEXT + 1)
    _label_axes(cells, fits, _columns(canvas, len(fits)))
    canvas.legend(entries.items())
    return canvas.finish()


def _titles(joint: Joint, is_numbered: bool) -> list[str]:
    titles = [each.title for each in joint.data_sets]
    if not is_numbered or titles[0] == f"{_BY_NUMBER} 1":
        return titles
    return [f"{number}: {title}" for number, title in enumerate(titles, 1)]


def _is_positive(fit: Any) -> bool:
    return bool(fit.curve.max() > 0)


def _looks(ranking: list[str]) -> dict[str, dict[str, Any]]:
    return {name: style.line(at) | {"lw": 1.2 if at else 1.6} for at, name in enumerate(ranking)}


def _columns(canvas: style.Canvas, count: int) -> int:
    usual = count if count < 4 else 2 if count == 4 else 3 if count < 10 else 4 if count < 25 else 5
    return min(usual, 2) if canvas.is_narrow else usual


def _layout(canvas: style.Canvas, ties: int, count: int) -> tuple[list[Any], list[list[Any]]]:
    """A panel for each tie, and for each data set one or two: its fit, and its residuals."""
    columns, lead = _columns(canvas, count), int(ties > 0)
    heights = [_FIT_HEIGHT, _RESIDUALS_HEIGHT] if count <= _WITH_RESIDUALS else [0.8 * _FIT_HEIGHT]
    stretch = 1.4 if count <= 4 else 1.0
    ratios = [_TIES_HEIGHT] * lead + [stretch * h for h in heights] * -(-count // columns)
    ratios_height = sum(ratios) + 0.9
    axes = canvas.panels(len(ratios), columns, ratios_height, height_ratios=ratios)
    cells = [
        list(axes[row : row + len(heights), column])
        for row in range(lead, len(ratios), len(heights))
        for column in range(columns)
    ]
    for panel in (each for cell in cells[count:] for each in cell):
        panel.set_visible(False)
    return canvas.merged(0, ties) if ties else [], cells[:count]


def _draw_fit(cell: list[Any], fit: Any, is_log_x: bool, is_log_y: bool) -> None:
    top, x = cell[0], panels.abscissa(fit)
    shown, order = slice(None, None, -(-len(x) // _MOST_SHOWN)), np.argsort(x, kind="stable")
    size = 2.2 if len(x) < 100 else 1.0
    panels.draw_data(top, fit, shown, size)
    top.plot(x[order], fit.curve[order], color=style.COLOURS[0], lw=1.2, zorder=7)
    if is_log_x:
        top.set_xscale("log")
    if is_log_y:
        panels.make_logarithmic(top, fit, shown)
    for bottom in cell[1:]:
        bottom.set_xscale(top.get_xscale())
        bottom.set_xlim(top.get_xlim())
        bottom.plot(x[shown], fit.residuals[shown], "o", ms=size, color=style.COLOURS[0])
        bottom.axhline(0, color="0.2", lw=0.6)
        top.tick_params(labelbottom=False)
    for panel in cell:
        panel.tick_params(labelsize=_TEXT, which="both")
        panel.tick_params(which="minor", left=False, bottom=False, labelleft=False)
        panel.yaxis.get_offset_text().set_size(_TEXT)


def _label_axes(cells: list[list[Any]], fits: list[Fit], columns: int) -> None:
    """At the edges of the grid, or on every panel if the data sets are of several kinds."""
    is_mixed = len({(fit.x_label, fit.y_label) for fit in fits}) > 1
    for at, (cell, fit) in enumerate(zip(cells, fits, strict=True)):
        if is_mixed or at + columns >= len(cells):
            along = (fit.x_label or "x") if panels.abscissa(fit) is fit.x else "point"
            cell[-1].set_xlabel(style.label(along, 22), size=_TEXT + 1)
        if is_mixed or at % columns == 0:
            for panel, text in zip(cell, (fit.y_label or "y", "res. / σ"), strict=False):
                panel.set_ylabel(style.label(text, 16), size=_TEXT + 1)


def _quantities(summaries: dict[str, Summary]) -> list[_Quantity]:
    """Those that follow a law, and then the shared ones that some model leaves separate."""
    joints = {name: (s, s.joint, s.fit) for name, s in summaries.items() if s.joint and s.fit}
    found: dict[str, _Quantity] = {}
    for model, (summary, joint, _) in joints.items():
        for law in joint.laws:
            axis = "Q (1/Å)" if _is_by_q(joint, [e[0] for e in law.at_data_sets]) else law.variable
            places, unit = [row[0] for row in law.at_data_sets], summary.units.get(law.quantity, "")
            kept = found.setdefault(law.quantity, _Quantity(law.quantity, unit, axis, places))
            kept.curves |= {model: np.array(law.along)} if kept.places == places else {}
    for model, (summary, joint, fit) in joints.items():
        for name in (each for each in joint.shared if each in fit.parameters):
            if any(_separate_values(name, other) is not None for other in summaries.values()):
                unit = summary.units.get(name, "")
                kept = found.setdefault(name, _Quantity(name, unit, *_usual_axis(joint)))
                value = fit.parameters[name], fit.errors[name]
                kept.curves[model] = np.array([[f(kept.places), *value] for f in (min, max)])
    return list(found.values())


def _is_by_q(joint: Joint, places: list[Any]) -> bool:
    return [each.q for each in joint.data_sets] == places


def _usual_axis(joint: Joint) -> tuple[str, list[float]]:
    known = [each.q for each in joint.data_sets if each.q is not None]
    if len(set(known)) == len(joint.data_sets):
        return "Q (1/Å)", known
    return _BY_NUMBER, [at + 1.0 for at in range(len(joint.data_sets))]


def _separate_values(name: str, summary: Summary) -> np.ndarray | None:
    """Each data set's own value, with the ends of its 95% interval; None if it has none."""
    joint, fit = summary.joint, summary.fit
    if not (joint and fit) or joint.laws or name in joint.shared:
        return None
    if not all(name in each.names for each in joint.data_sets):
        return None
    errors, rows = fit.errors, []
    for label in (each.names[name] for each in joint.data_sets):
        value, half = fit.parameters[label], 1.96 * errors[label]
        rows.append(summary.intervals.get(label, (value, value - half, value + half)))
    return np.array(rows)


def _draw_quantity(
    panel: Any, quantity: _Quantity, summaries: dict[str, Summary], looks: dict[str, Any]
) -> dict[str, Any]:
    """Returns its entries in the legend."""
    entries, seen = dict[str, Any](), []
    for at, (model, rows) in enumerate(quantity.curves.items()):
        places, values, errors = rows.T
        panel.plot(places, values, **looks[model], zorder=4 - bool(at))
        entries |= {} if model == next(iter(summaries)) else {model: looks[model]}
        if not at:
            seen += [values - 1.96 * errors, values + 1.96 * errors]
            panel.fill_between(places, *seen, color=looks[model]["color"], alpha=0.2, lw=0)
    for model, summary in summaries.items():
        found = _separate_values(quantity.name, summary)
        if found is not None and len(found) == len(quantity.places):
            values, low, high = found.T
            bars = [values - low, high - values]
            panel.errorbar(quantity.places, values, bars, ls="none", lw=0.8, zorder=5, **_POINTS)
            entries[f"{model} (95%)"] = _POINTS
            # A value that the data leave open must not squash the rest.
            usual = np.median(high - low)
            seen += [np.maximum(low, values - usual), np.minimum(high, values + usual)]
            break
    if (span := np.ptp(ends := np.concatenate(seen))) > 0 and np.isfinite(span):
        panel.set_ylim(ends.min() - 0.08 * span, ends.max() + 0.08 * span)
    if quantity.axis == _BY_NUMBER:
        panel.xaxis.get_major_locator().set_params(integer=True)
    panel.set_xlabel(style.label(quantity.axis))
    panel.set_ylabel(style.label(labelled(quantity.name, quantity.unit)))
    return entries

"""What the figures share. Series differ in marker or dash as well as in colour."""

import textwrap
from collections.abc import Iterable
from typing import Any

import numpy as np

from marglik.common.errors import MarglikError, require_positive
from marglik.report.text import one_line

# Okabe and Ito's palette, without its yellow, which vanishes on paper.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000")
_MARKERS = "osD^vPX*<>"
_DASHES = ("-", "--", "-.", ":")
#: In inches: a page's text, and one of a journal's two columns.
WIDTH = 6.8
_NAMED_WIDTHS = {"page": WIDTH, "column": 3.4}
# Under this width text is this many points, which journals accept, and ticks one less. A figure
# keeps at least this share of its height.
_NARROW, _SMALL, _LEAST_HEIGHT = 4.6, 8, 0.75
# Letters of a legend in an inch.
_LETTERS, _SMALL_LETTERS = 9.2, 14.0
# The least gap between two tick labels, in heights of one.
_GAP = 0.3


class Canvas:
    """Where a figure is drawn: on a new one, in a caller's axes, or in several of them."""

    def __init__(self, ax: Any, width: float | str | None) -> None:
        width = _NAMED_WIDTHS.get(width, width) if isinstance(width, str) else width
        if width is not None:
            require_positive(f"width, if not one of {tuple(_NAMED_WIDTHS)},", width)
        self._given = [] if ax is None else list(np.ravel(ax))
        if not all(hasattr(each, "get_position") for each in self._given):
            raise MarglikError(f"ax must be matplotlib axes, or a list of them, not {ax!r}.")
        self._width: Any = width
        self._axes: Any = None

    @property
    def inches(self) -> float:
        if not self._given:
            return self._width or WIDTH
        spans = [each.get_position().intervalx for each in self._given]
        return float(1.2 * np.ptp(spans) * self._given[0].figure.bbox.width / self._figure.dpi)

    @property
    def is_narrow(self) -> bool:
        return self.inches < _NARROW

    @property
    def _figure(self) -> Any:
        figure = (self._given or [*self._axes.flat])[0].figure
        while figure.figure is not figure:  # a subfigure
            figure = figure.figure
        return figure

    def panels(
        self, rows: int, columns: int, height: float, width: float = WIDTH, **options: Any
    ) -> Any:
        """The axes, always as a two-dimensional array."""
        from matplotlib import pyplot

        if self._given:
            self._axes = self._within(rows, columns, options)
        else:
            size = self._width or width
            size = size, height * max(min(size / width, 1.0), _LEAST_HEIGHT)
            options |= {"figsize": size, "layout": "constrained", "squeeze": False}
            self._axes = pyplot.subplots(rows, columns, **options)[1]
        for each in self._axes.flat:
            each.spines[["top", "right"]].set_visible(False)
        return self._axes

    def _within(self, rows: int, columns: int, options: dict[str, Any]) -> Any:
        """A single axes becomes the first panel, and shares its place with the others."""
        given, count = self._given, rows * columns
        if len(given) == 1 < count and (place := given[0].get_subplotspec()):
            ratios = {key: value for key, value in options.items() if key.endswith("ratios")}
            first, *rest = place.subgridspec(rows, columns, **ratios)
            given[0].set_subplotspec(first)
            given = [*given, *map(given[0].figure.add_subplot, rest)]
        if len(given) != count:
            raise MarglikError(f"This figure needs {count} axes, or one made by subplots.")
        axes = np.reshape(np.array(given, dtype=object), (rows, columns))
        for (row, column), panel in np.ndenumerate(axes):
            for axis in "xy":
                leaders = {True: axes[0, 0], "col": axes[0, column], "row": axes[row, 0]}
                leader = leaders.get(options.get(f"share{axis}", False))
                if leader not in (None, panel) and not _is_shared(panel, axis):
                    getattr(panel, f"share{axis}")(leader)
            hides_x = options.get("sharex") in (True, "col") and row < rows - 1
            hides_y = options.get("sharey") in (True, "row") and column > 0
            panel.tick_params(labelbottom=not hides_x, labelleft=not hides_y)
        return axes

    def merged(self, row: int, count: int) -> list[Any]:
        """Return so many panels that take the place of a whole row."""
        old = list(self._axes[row])
        if len(self._given) > 1:
            raise MarglikError("This figure needs one axes made by subplots, or none.")
        places = old[0].get_gridspec()[row, :].subgridspec(1, count, wspace=0.08)
        for each in old:
            each.set_visible(False)
        found = [old[0].figure.add_subplot(place) for place in places]
        for each in found:
            each.spines[["top", "right"]].set_visible(False)
        self._axes[row] = [found[min(at, count - 1)] for at in range(len(old))]
        return found

    def legend(self, entries: Iterable[tuple[str, dict[str, Any]]]) -> None:
        from matplotlib.lines import Line2D

        entries = list(entries)
        handles = [Line2D([], [], **{"linestyle": "none", **style}) for _, style in entries]
        names = [("\u200b" if name.startswith("_") else "") + label(name) for name, _ in entries]
        letters = int(self.inches * (_SMALL_LETTERS if self.is_narrow else _LETTERS))
        columns = max(1, min(len(names), letters // (6 + max(min(len(n), 24) for n in names))))
        options = {"ncols": columns, "frameon": False, "columnspacing": 1.2}
        options |= {"fontsize": _SMALL - 1} if self.is_narrow else {}
        if self._given:
            self._axes[0, 0].legend(
                handles, names, loc="lower left", bbox_to_anchor=(0, 1), **options
            )
        else:
            self._figure.legend(handles, names, loc="outside upper center", **options)

    def finish(self) -> Any:
        """The figure, with its text at a size that suits its width."""
        from matplotlib.text import Text

        if self.is_narrow:
            for holder in self._axes.flat if self._given else [self._figure]:
                for text in holder.findobj(Text):
                    text.set_fontsize(min(text.get_fontsize(), _SMALL))
            for panel in self._axes.flat if self._given else self._figure.axes:
                panel.tick_params(labelsize=_SMALL - 1)
        self._figure.draw_without_rendering()  # which places the labels
        for panel in self._axes.flat:
            _thin_labels(panel)
        return self._figure


def _thin_labels(panel: Any) -> None:
    """Blank each number on the x axis that would touch one nearer to 0. Its tick stays."""
    low, high = sorted(panel.get_xlim())
    shown = [
        each
        for each in panel.get_xticklabels()
        if each.get_text() and not each.get_rotation() and low <= each.get_position()[0] <= high
    ]
    kept: list[Any] = []
    for each in sorted(shown, key=lambda each: abs(each.get_position()[0])):
        box = each.get_window_extent()
        if any(box.padded(_GAP * box.height).overlaps(other) for other in kept):
            each.set_visible(False)
        else:
            kept.append(box)


def _is_shared(panel: Any, axis: str) -> bool:
    return len(getattr(panel, f"get_shared_{axis}_axes")().get_siblings(panel)) > 1


def line(index: int) -> dict[str, Any]:
    return {"color": COLOURS[index % len(COLOURS)], "linestyle": _DASHES[index % len(_DASHES)]}


def marker(index: int, filled: bool = True) -> dict[str, Any]:
    colour = COLOURS[index % len(COLOURS)]
    shape = _MARKERS[index % len(_MARKERS)]
    return {
        "color": colour,
        "marker": shape,
        "markersize": 5.5,
        "mfc": colour if filled else "white",
    }


def series(index: int) -> dict[str, Any]:
    return marker(index) | line(index)


def log_ticks(panel: Any, values: Iterable[float]) -> None:
    """A logarithmic x axis, with a tick at each value."""
    ticks = sorted(set(values))
    panel.set_xscale("log")
    panel.set_xticks(ticks, [f"{tick:g}" for tick in ticks])
    panel.set_xticks([], minor=True)


def label(text: str, width: int = 24) -> str:
    """A user's text, kept from being read as mathematics."""
    return textwrap.fill(one_line(text), width).replace("$", r"\$")


def name_rows(axes: Any, names: Iterable[str]) -> None:
    labels = [label(name) for name in names]
    axes.set_yticks(np.arange(len(labels)), labels)
    axes.set_ylim(len(labels) - 0.5, -0.5)


def compress(axes: Any, axis: str, values: Iterable[float], linear: float) -> None:
    """Beyond `linear`, use a logarithmic scale if a far-off value would squash the rest."""
    from matplotlib.ticker import FuncFormatter

    if np.nanmax(np.abs([0.0, *values])) > 4 * linear:
        getattr(axes, f"set_{axis}scale")("symlog", linthresh=linear, linscale=1.5)
        formatter = FuncFormatter(lambda value, _: f"{value:g}".replace("-", "−"))
        getattr(axes, f"{axis}axis").set_major_formatter(formatter)
        axes.autoscale_view()


def require(found: Any, what: str) -> None:
    if not found:
        raise MarglikError(f"There is nothing to draw: this figure needs {what}.")

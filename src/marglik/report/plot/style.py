"""What the figures share. Series differ in marker or dash as well as in colour."""

import textwrap
from collections.abc import Iterable
from typing import Any

import numpy as np

from marglik.common.errors import MarglikError
from marglik.report.text import one_line

# Okabe and Ito's palette, without its yellow, which vanishes on paper.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000")
_MARKERS = "osD^vPX*<>"
_DASHES = ("-", "--", "-.", ":")
WIDTH = 6.8


def panels(rows: int, columns: int, height: float, width: float = WIDTH, **options: Any) -> Any:
    """A figure and its axes, always as a two-dimensional array."""
    from matplotlib import pyplot

    figure, axes = pyplot.subplots(
        rows, columns, figsize=(width, height), layout="constrained", squeeze=False, **options
    )
    for each in axes.flat:
        each.spines[["top", "right"]].set_visible(False)
    return figure, axes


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


def label(text: str, width: int = 24) -> str:
    """A user's text, kept from being read as mathematics."""
    return textwrap.fill(one_line(text), width).replace("$", r"\$")


def legend(figure: Any, entries: Iterable[tuple[str, dict[str, Any]]]) -> None:
    from matplotlib.lines import Line2D

    entries = list(entries)
    handles = [Line2D([], [], **{"linestyle": "none", **style}) for _, style in entries]
    names = [("\u200b" if name.startswith("_") else "") + label(name) for name, _ in entries]
    columns = max(1, min(len(names), 62 // (6 + max(min(len(name), 24) for name in names))))
    figure.legend(handles, names, loc="outside upper center", ncols=columns, frameon=False)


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

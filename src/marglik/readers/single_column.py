"""A file of one column, as counters write: y alone, with the row for x."""

from itertools import pairwise

import numpy as np

from marglik.common.errors import MarglikError
from marglik.common.remarks import Note
from marglik.readers.cells import Line
from marglik.readers.raw import Raw

NO_STEP = (
    "The file has one column, so x is the row, counted from 0. A command takes the step of x as "
    'in --x-unit "0.1 ns".'
)
# Correctness: fewer lone numbers than this are a header's settings, and no curve.
_FEWEST_POINTS = 5


def single_column(lines: list[Line], label: str) -> Raw | None:
    """None unless the numbers stand one to a line, with nothing but a header above them."""
    body = [(number, cells) for number, cells, comment in lines if not comment]
    if sum(len(_filled(cells)) == 1 for _, cells in body) <= len(body) / 2:
        return None
    points = [(number, own[0]) for number, cells in body if _is_lone(own := _filled(cells))]
    if len(points) < max(_FEWEST_POINTS, len(body) / 2):
        return None
    _require_even_lines([number for number, _ in points])
    y, notes = np.array([value for _, value in points], dtype=float), tuple[Note, ...]()
    if y[0] == len(y) - 1:
        y, notes = y[1:], (Note("dropped", "Dropped the first row, which counts the others."),)
    above = [_filled(cells) for number, cells, _ in lines if number == points[0][0] - 1]
    name = str(above[0][0]) if above and len(above[0]) == 1 else ""
    x = np.arange(len(y), dtype=float)
    return Raw(label, x, y, notes=notes, warnings=(NO_STEP,), x_label="x (rows)", y_label=name)


def _filled(cells: list) -> list:
    return [cell for cell in cells if cell is not None]


def _is_lone(cells: list) -> bool:
    return len(cells) == 1 and isinstance(cells[0], float)


def _require_even_lines(numbers: list[int]) -> None:
    """A line that is left out may be a missing point, which would move all the later ones."""
    usual = min(later - earlier for earlier, later in pairwise(numbers))
    for earlier, later in pairwise(numbers):
        if later - earlier != usual:
            raise MarglikError(
                f"its one column of numbers is broken after line {earlier}, so the rows do not "
                "give x. Write nan for a missing point, and start any other line with #."
            )

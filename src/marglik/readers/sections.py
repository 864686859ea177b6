"""The runs of numbers that follow a heading in an instrument's text file."""

import re

import numpy as np

from marglik.common.arrays import Array
from marglik.common.errors import MarglikError
from marglik.readers.raw import Raw


def find_line(lines: list[str], pattern: str) -> int:
    for index, line in enumerate(lines):
        if re.match(pattern, line.strip()):
            return index
    raise MarglikError("its data are missing; the file may be cut short.")


def numbers_after(lines: list[str], heading: int, least_columns: int = 2) -> Array:
    """The rows from the line after `heading` up to the next heading."""
    rows: list[list[float]] = []
    for number, line in enumerate(lines[heading + 1 :], heading + 2):
        # Instruments write the decimal mark of their computer's language.
        parted = line.replace(",", ".") if "." not in line else line.replace(",", " ")
        cells = parted.replace(";", " ").split()
        if not cells:
            continue
        if not re.match(r"[-+.0-9]", cells[0]):
            break
        try:
            rows.append([float(cell) for cell in cells])
        except ValueError:
            raise MarglikError(
                f"line {number} is not all numbers: {line.strip()[:60]!r}."
            ) from None
        if len(rows[-1]) != len(rows[0]):
            raise MarglikError(f"line {number} has {len(rows[-1])} numbers, not {len(rows[0])}.")
    if not rows or len(rows[0]) < least_columns:
        raise MarglikError(f"no curve follows line {heading + 1}.")
    return np.array(rows)


def setting(lines: list[str], pattern: str) -> re.Match[str] | None:
    """The first line that fits, in any case."""
    return next(filter(None, (re.match(pattern, line.strip(), re.I) for line in lines)), None)


def number_in(text: str, line: int) -> float:
    try:
        return float(text.replace(",", "."))
    except ValueError:
        raise MarglikError(
            f"line {line} has {text.strip()[:40]!r} where a number belongs."
        ) from None


def with_errors(label: str, table: Array, x_label: str = "", y_label: str = "") -> Raw:
    """From columns of x, y and perhaps errors."""
    sigma = table[:, 2] if table.shape[1] > 2 else None
    return Raw(label, table[:, 0], table[:, 1], sigma, x_label=x_label, y_label=y_label)

"""Excel workbooks. Each sheet with a table is one curve."""

import zipfile
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from marglik.common.errors import MarglikError
from marglik.common.isolation import without_warnings
from marglik.model.data import MAX_POINTS
from marglik.readers.cells import Cell, Line, as_cell, decimal_mark
from marglik.readers.grid import NoSuchColumn
from marglik.readers.raw import Layout, Raw
from marglik.readers.table import from_lines

SIGNATURE = b"PK\x03\x04"
MAX_UNPACKED_BYTES = 2**29


def sheets_of(path: Path, layout: Layout) -> dict[str, list[Line]]:
    import openpyxl

    with zipfile.ZipFile(path) as archive:
        if sum(entry.file_size for entry in archive.infolist()) > MAX_UNPACKED_BYTES:
            raise MarglikError(
                f"it unpacks to more than the limit of {MAX_UNPACKED_BYTES >> 20} MB."
            )
        if "xl/workbook.xml" not in archive.namelist():
            raise MarglikError("it is an archive, but no .xlsx workbook. Save the table as CSV.")
    with (
        path.open("rb") as file,
        without_warnings(),
    ):  # about styles and extensions, which are not read
        book = openpyxl.load_workbook(file, read_only=True, data_only=True)
        sheets = {sheet.title: _lines(sheet, layout) for sheet in book.worksheets}
    tables = {
        title: lines
        for title, lines in sheets.items()
        if sum(sum(isinstance(cell, float) for cell in cells) > 1 for _, cells, _ in lines) > 1
    }
    if not tables:
        raise MarglikError("no sheet holds a table of numbers. Formulas need saved values.")
    return tables


def _lines(sheet: Any, layout: Layout) -> list[Line]:
    sheet.reset_dimensions()  # some writers declare too few rows
    rows = {}
    for number, row in enumerate(sheet.iter_rows(values_only=True), 1):
        if number > MAX_POINTS:
            raise MarglikError(f"a sheet is past the limit of {MAX_POINTS:,} rows.")
        if any(value is not None and str(value).strip() for value in row):
            rows[number] = [value.strip() if isinstance(value, str) else value for value in row]
    texts = ([value for value in row if isinstance(value, str)] for row in rows.values())
    decimal = layout.decimal or decimal_mark(texts, None)

    def cell(value: Any) -> Cell:
        if isinstance(value, int | float) and not isinstance(value, bool):
            return float(value)
        return None if value is None else as_cell(str(value), decimal)

    return [(n, [cell(v) for v in row], str(row[0]).startswith("# ")) for n, row in rows.items()]


def read(path: Path, layout: Layout) -> list[Raw]:
    """A sheet that cannot be read keeps its place, and does not stop the others."""
    found, errors = list[Raw](), list[MarglikError]()
    for title, lines in sheets_of(path, layout).items():
        try:
            found += [replace(raw, part=title) for raw in from_lines(lines, layout, title)]
        except NoSuchColumn as error:
            errors.append(error)
        except MarglikError as error:
            errors.insert(sum(bool(raw.failure) for raw in found), error)
            found.append(Raw(title, np.empty(0), np.empty(0), part=title, failure=str(error)))
    if all(raw.failure for raw in found):
        raise errors[0]
    return _told_apart(found)


def _told_apart(curves: list[Raw]) -> list[Raw]:
    """With the sheet in each name, if sheets share names."""
    if len({raw.label for raw in curves}) == len({(raw.part, raw.label) for raw in curves}):
        return curves
    return [
        raw
        if raw.label == raw.part
        else replace(raw, label=f"{raw.part}, {raw.label}", aliases=(*raw.aliases, raw.label))
        for raw in curves
    ]

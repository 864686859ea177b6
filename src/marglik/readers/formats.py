"""The list of file formats, told apart by content."""

import io
import os
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any

from marglik.common.arrays import Array
from marglik.common.errors import MarglikError
from marglik.readers import (
    alv,
    confocor,
    correlator_com,
    dave_ascii,
    dave_grouped,
    horiba,
    inx,
    mantid_ascii,
    mslice,
    musrfit,
    nexus,
    npy,
    picoquant,
    pycorrfit,
    xlsx,
)
from marglik.readers.cells import cells_of
from marglik.readers.decoding import lines_of
from marglik.readers.grid import find_block
from marglik.readers.large import clean_block, refuse_too_long
from marglik.readers.raw import Layout, Raw
from marglik.readers.table import from_block, read_text
from marglik.readers.unread import HEAD, refuse_unread

BINARY_FORMATS = (npy, xlsx, nexus)
CORRELATORS = (alv, confocor, correlator_com, picoquant, pycorrfit)
#: Their numbers also make a table, which is how they are read if `columns` is given.
TABLES = (dave_ascii, horiba, mantid_ascii, mslice, musrfit)
TEXT_FORMATS = (*CORRELATORS, dave_grouped, inx, *TABLES)

# The lines by which a text format is known.
_FIRST_LINES = 200

MAX_TEXT_BYTES = 200 * 2**20
MAX_BINARY_BYTES = 2 * 2**30


def curves_in(path: Any, layout: Layout) -> list[Raw]:
    with _reading(path) as file:
        if binary := _binary_format(file):
            _refuse_splitting(layout, binary is xlsx)
            found = binary.read(file, layout)
        else:
            found = _from_text(file.read_bytes(), layout)
        if not found:
            raise MarglikError("it holds no curve.")
        return found


def _reader_of(lines: list[str]) -> Any:
    head = [line for line in lines[:_FIRST_LINES] if line.strip()] or [""]
    return next((each for each in TEXT_FORMATS if each.matches(head)), None)


def _from_text(content: bytes, layout: Layout) -> list[Raw]:
    refuse_too_long(content)
    if block := clean_block(content, layout):
        first = io.BytesIO(content)
        head = b"".join(first.readline() for _ in range(_FIRST_LINES))
        if _reader_of(lines_of(head, layout.encoding)) is None:
            return from_block(block, layout)
    reader = _reader_of(lines := lines_of(content, layout.encoding))
    if reader is None or (reader in TABLES and _names_others(layout)):
        return read_text(lines, layout)
    _refuse_splitting(layout, False)
    found = reader.read(lines, layout)
    if reader in CORRELATORS:
        return [replace(raw, x_label="Lag (s)", y_label="Correlation") for raw in found]
    return found


def _names_others(layout: Layout) -> bool:
    """Whether the user asks for other columns than the format's own x, y and errors."""
    return layout.columns not in (None, (0, 1, 2))


def _refuse_splitting(layout: Layout, is_table: bool) -> None:
    if layout.by is not None and not is_table:
        raise MarglikError("only a table can be split by a column. Its curves are channels.")


def matrix_in(path: Any, layout: Layout) -> Array:
    """A block of numbers as it stands, without the labels around it."""
    with _reading(path) as file:
        binary = _binary_format(file)
        if binary is npy:
            return npy.block(file).numbers
        if binary is xlsx:
            return find_block(next(iter(xlsx.sheets_of(file, layout).values()))).numbers
        refuse_too_long(content := file.read_bytes())
        block = clean_block(content, layout)
        return (block or find_block(cells_of(lines_of(content, layout.encoding), layout))).numbers


def _binary_format(path: Path) -> Any:
    if path.exists() and not path.is_file():
        raise MarglikError("it is not a file.")
    with path.open("rb") as file:
        head = file.read(HEAD)
    refuse_unread(head)
    found = next((each for each in BINARY_FORMATS if head.startswith(each.SIGNATURE)), None)
    limit = MAX_BINARY_BYTES if found else MAX_TEXT_BYTES
    if path.stat().st_size > limit:
        raise MarglikError(f"it is larger than the limit of {limit >> 20} MB.")
    if not head:
        raise MarglikError("it is empty.")
    return found


@contextmanager
def _reading(path: Any) -> Iterator[Path]:
    """Whatever goes wrong with a file is an error that names it."""
    if not isinstance(path, str | os.PathLike):
        raise MarglikError(f"Expected the path of a file, not {type(path).__name__}.")
    try:
        yield Path(path)
    except MarglikError as error:
        raise MarglikError(f"Cannot read {path}: {error}") from None
    except OSError as error:
        raise MarglikError(f"Cannot read {path}: {error.strerror or error}.") from None
    except Exception as error:  # the libraries for binary formats raise all manner of errors
        reason = f"it is damaged or of an unsupported kind ({type(error).__name__}: {error})"
        raise MarglikError(f"Cannot read {path}: {reason}.") from error

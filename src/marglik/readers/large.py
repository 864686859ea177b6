"""Large text tables: counted before they are read, and their clean middle read by NumPy."""

import io
import re
from contextlib import suppress
from dataclasses import replace
from itertools import islice, product

import numpy as np

from marglik.common.arrays import Array
from marglik.common.errors import MarglikError
from marglik.model.data import MAX_POINTS
from marglik.readers.cells import cells_of
from marglik.readers.decoding import lines_of
from marglik.readers.grid import Block, find_block
from marglik.readers.raw import Layout

# Speed: bytes at each end that go the usual way, where the names and any totals are.
HEAD, _TAIL = 8192, 512
_ROW = re.compile(rb"""\n[ \t"']*[-+.(\d]""")
_SEPARATORS = (",", "\t", ";", "|", None)


def refuse_too_long(content: bytes) -> None:
    if len(content) <= 2 * MAX_POINTS:
        return
    if b"\x00" in content[:HEAD]:  # two or four bytes a letter
        content = content.translate(None, b"\x00\xff\xfe")
    if content.count(b"\n", 0, HEAD) == 0:
        content = content.replace(b"\r", b"\n")
    lines = content.count(b"\n")
    is_long = lines > MAX_POINTS - 1 and any(
        islice(_ROW.finditer(b"\n" + content), MAX_POINTS, None)
    )
    is_wide = lines < 100 and any(
        line.count(mark) > MAX_POINTS for line in content.split(b"\n") for mark in b",;\t"
    )
    if is_long or is_wide:
        raise MarglikError(f"it has more than the limit of {MAX_POINTS:,} points. Rebin them.")


def clean_block(content: bytes, layout: Layout) -> Block | None:
    """What `find_block` would give, or None if the middle is anything but plain numbers."""
    start, end = content.find(b"\n", HEAD) + 1, content.rfind(b"\n", 0, -_TAIL) + 1
    middle = content[start:end]
    if (
        not (start and middle and middle.isascii())
        or b"\x00" in content[:start]
        or layout.by is not None
    ):
        return None
    before, count = len(lines_of(content[:start], layout.encoding)) - 1, middle.count(b"\n")
    try:
        ends = cells_of(lines_of(content[:start] + content[end:], layout.encoding), layout)
        block = find_block([(at + count * (at > before), *rest) for at, *rest in ends])  # type: ignore[misc]
    except MarglikError:
        return None
    if before not in block.lines or before + count + 1 not in block.lines or block.row_names:
        return None
    joint, last = (
        block.lines.index(before) + 1,
        content[content.rfind(b"\n", 0, start - 1) + 1 : start],
    )
    numbers = _read_like(middle, last, block.numbers[joint - 1])
    if numbers is None or numbers.shape != (count, len(block.places)):  # as after an empty line
        return None
    gaps = frozenset(at + count * (at > joint) for at in block.gaps - {joint})
    whole = np.concatenate([block.numbers[:joint], numbers, block.numbers[joint:]])
    return replace(block, numbers=whole, gaps=gaps, lines=())


def _read_like(text: bytes, line: bytes, values: Array) -> Array | None:
    """In the first style in which that line has those values."""

    def parsed(text: bytes, separator: str | None, has_commas: bool) -> Array:
        if has_commas and b"." in text:
            raise ValueError("points may part thousands")
        plain = io.BytesIO(text.replace(b",", b".") if has_commas else text)
        return np.loadtxt(plain, delimiter=separator, comments=None, ndmin=2)

    for has_commas, separator in product((False, True), _SEPARATORS):
        with suppress(ValueError):
            if (b"," in line or not has_commas) and np.array_equal(
                parsed(line, separator, has_commas)[0], values
            ):
                return parsed(text, separator, has_commas)
    return None

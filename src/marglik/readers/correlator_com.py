"""correlator.com .sin files. Lags are in seconds and curves decay to 1."""

import numpy as np

from marglik.common.remarks import Note
from marglik.readers.raw import Layout, Raw
from marglik.readers.sections import find_line, numbers_after


def matches(lines: list[str]) -> bool:
    return any(line.strip() == "[CorrelationFunction]" for line in lines[:100])


def read(lines: list[str], layout: Layout) -> list[Raw]:
    table = numbers_after(lines, find_line(lines, r"\[CorrelationFunction\]"))
    mode = next((line[5:].split() for line in lines[:100] if line.startswith("Mode=")), [])
    count = table.shape[1] - 1
    if len(mode) == 2 * count and all(word.isdigit() for word in mode):
        labels = [f"inputs {a} and {b}" for a, b in zip(mode[::2], mode[1::2], strict=True)]
    else:
        labels = [" ".join([*mode, str(at)]) for at in range(count)]
    found = []
    for label, curve in zip(labels, table[:, 1:].T, strict=True):
        # Zeros at either end are lags that were not measured.
        measured = np.flatnonzero(curve)
        if len(measured):
            kept = slice(measured[0], measured[-1] + 1)
            cut = len(curve) - len(curve[kept])
            note = Note("dropped", f"Dropped {cut} lags at the ends that hold only zeros.")
            found.append(Raw(label, table[kept, 0], curve[kept] - 1, notes=(note,) if cut else ()))
    return found

"""Zeiss ConfoCor3 .fcs files. Lags are in seconds and curves decay to 1."""

import re

import numpy as np

from marglik.common.arrays import Array
from marglik.common.errors import MarglikError
from marglik.common.remarks import Note
from marglik.readers.raw import Layout, Raw
from marglik.readers.sections import numbers_after

_SETTING = re.compile(r"\s*(Position|Kinetics|Repetition|Channel|CorrelationArray) = (.*)")


def matches(lines: list[str]) -> bool:
    return lines[0].startswith("Carl Zeiss ConfoCor")


def read(lines: list[str], layout: Layout) -> list[Raw]:
    """One curve for each channel, position and kinetic step, with the repeats as its runs."""
    runs: dict[str, list[Array]] = {}
    averages: dict[str, list[Array]] = {}
    entry: dict[str, str] = {}
    for index, line in enumerate(lines):
        if "BEGIN FcsEntry" in line:
            entry = {}
        if not (setting := _SETTING.match(line)):
            continue
        entry.setdefault(setting[1], setting[2].strip())
        if setting[1] == "CorrelationArray" and (size := _rows(setting[2], index)):
            table = numbers_after(lines[: index + size + 1], index)
            if len(table) != size:
                raise MarglikError(f"the curve at line {index + 1} is cut short.")
            places = [
                f"{k.lower()} {entry[k]}"
                for k in ("Position", "Kinetics")
                if entry.get(k, "0") != "0"
            ]
            label = ", ".join([entry.get("Channel", "channel"), *places])
            (averages if entry.get("Repetition") == "-1" else runs).setdefault(label, []).append(
                table
            )
    return [_curve(label, tables) for label, tables in (runs or averages).items()]


def _rows(shape: str, index: int) -> int:
    if not (rows := re.match(r"\s*([0-9]{1,9})(\s|$)", shape)):
        raise MarglikError(
            f"CorrelationArray at line {index + 1} does not give its number of rows."
        )
    return int(rows[1])


def _curve(label: str, tables: list[Array]) -> Raw:
    shortest = min(map(len, tables))
    stack = np.array([table[:shortest] for table in tables])
    if (stack[:, :, 0] != stack[0, :, 0]).any():
        raise MarglikError(f"the repeats of {label} have different lags.")
    cut = max(map(len, tables)) - shortest
    note = Note("dropped", f"Dropped {cut} long lags that not every repeat has.")
    return Raw.of_runs(label, stack[0, :, 0], stack[:, :, 1] - 1, (note,) if cut else ())

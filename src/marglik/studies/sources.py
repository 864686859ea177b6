"""The data that a study's ``[data]``, ``[resolution]`` or ``[response]`` table describes."""

import os
import re
from collections.abc import Mapping
from dataclasses import replace
from functools import lru_cache
from pathlib import Path
from typing import Any

from marglik.common.errors import MarglikError
from marglik.common.units import factor, known_unit, labelled, parse_unit, split_label, unformatted
from marglik.model.data import Data
from marglik.readers import make_layout, pick
from marglik.readers.cleaning import to_data
from marglik.readers.formats import curves_in, matrix_in
from marglik.readers.raw import Layout, Raw
from marglik.readers.single_column import NO_STEP
from marglik.studies.asymmetry import asymmetry, periods_in

Spec = dict[str, Any]
#: The tables of a study that name a file.
TABLES = ("data", "resolution", "response")
#: The keys that say how to read a table.
LAYOUT = ("columns", "separator", "decimal", "encoding", "by")


def _layout(source: Mapping[str, Any]) -> Layout:
    return make_layout(*map(source.get, LAYOUT))


def load_curves(source: Mapping[str, Any]) -> list[Raw]:
    """The curves of a file. One of many spectra is read once, not once for each."""
    path = Path(source["file"])
    stamp = (
        (path.absolute(), path.stat().st_mtime_ns, path.stat().st_size)
        if os.path.isfile(path)
        else None
    )
    return _cached_curves(str(path), _layout(source), stamp)


@lru_cache(maxsize=2)
def _cached_curves(file: str, layout: Layout, stamp: Any) -> list[Raw]:
    return curves_in(file, layout)


def chosen_channels(source: Mapping[str, Any]) -> list[tuple[str, int]]:
    """The name and place of each curve that a command takes in turn, if it takes more than one."""
    channel = source.get("channel")
    if channel in (None, "all") and "forward" in source and "by" not in source:
        return [(name, at) for at, name in enumerate(periods_in(source, load_curves))]
    if channel != "all" and "by" not in source:
        return []
    curves = enumerate(load_curves(source))
    return [(raw.label, at) for at, raw in curves if channel in (None, "all", raw.part)]


def load_raw(source: Mapping[str, Any]) -> Raw:
    if {"forward", "backward", "alpha", "time_zero"} & source.keys():
        raw = asymmetry(source, load_curves)
    else:
        raw = pick(load_curves(source), source.get("channel"), source["file"])
    return _in_units(replace(raw, y=raw.y - source.get("baseline", 0.0)), source)


def _in_units(raw: Raw, source: Mapping[str, Any]) -> Raw:
    """`x_unit` says what the file does not, and `to_unit` converts."""
    (quantity, unit), size = split_label(raw.x_label), 1.0
    if "x_unit" in source:
        size, given = parse_unit(source["x_unit"])
        if is_unit(unit) and (size, given) != (1, unit):
            raise MarglikError(
                f"{Path(source['file']).name} gives x in {unit}, not {source['x_unit']}. "
                "--x-unit is for files that give no unit."
            )
        quantity, unit = "x" if size != 1 else quantity, given
    if "to_unit" in source:
        if not unit:
            raise MarglikError("to_unit needs the unit of x, from the file or from x_unit.")
        size, unit = size * factor(unit, source["to_unit"]), source["to_unit"]
    if not {"x_unit", "to_unit"} & source.keys():
        return raw
    warnings = tuple(each for each in raw.warnings if each != NO_STEP)
    return replace(raw, x=size * raw.x, x_label=labelled(quantity or "x", unit), warnings=warnings)


def is_unit(text: str) -> bool:
    """Brackets also hold words that are none, as in "Time (channels)"."""
    return known_unit(text) is not None


def load_data(source: Mapping[str, Any], labels: Mapping[str, str] | None = None) -> Data:
    """`labels` name x and y where the file does not."""
    cov = matrix_in(source["cov"], replace(_layout(source), by=None)) if "cov" in source else None
    raw = load_raw(source)
    for axis, label in (labels or {}).items():
        quantity, unit = split_label(getattr(raw, f"{axis}_label"))
        if quantity.lower() in ("", axis):
            named = labelled(split_label(label)[0], unit) if unit else label
            raw = replace(raw, x_label=named) if axis == "x" else replace(raw, y_label=named)
    errors, gaps = source.get("errors", "file"), source.get("exclude", ())
    return to_data(raw, errors, cov, source.get("range"), gaps)


def unit_in_file(source: Mapping[str, Any]) -> str:
    """Of x, as the file or `x_unit` gives it; empty if it is no known time or energy."""
    plain = {key: value for key, value in source.items() if key != "to_unit"}
    return known_unit(split_label(load_raw(plain).x_label)[1]) or ""


def stated_unit(source: Mapping[str, Any]) -> str:
    """Of x, whether it is a known one or not; empty if none is given."""
    label = load_raw(source).x_label
    set_off = re.search(r"(?:/|\sin\s)\s*(\S+)$", label)
    return split_label(label)[1] or (set_off[1] if set_off else "")


def converted(source: Spec, unit: str) -> tuple[Spec, list[str]]:
    """With x in this unit if its own is known, and a note if that changes it."""
    own = unit_in_file(source)
    if own in ("", unit):
        return source, []
    factor(own, unit)
    name = Path(source["file"]).name
    return source | {"to_unit": unit}, [f"x was converted from {own} to {unit} in {name}."]


def beside(source: Spec, file: str) -> Spec:
    """A second file, such as a resolution, written in the same way as the data's."""
    return {"file": file} | {
        k: source[k] for k in ("separator", "decimal", "encoding") if k in source
    }


def share_unit(source: Spec, other: Spec) -> tuple[Spec, Spec]:
    """`x_unit` goes to whichever of two files gives no known unit. Unknown ones must agree."""
    if "x_unit" in source and not unit_in_file(other):
        plain = {key: value for key, value in source.items() if key != "x_unit"}
        other = other | {"x_unit": source["x_unit"]}
        source = plain if unit_in_file(plain) else source
    units = stated_unit(source), stated_unit(other)
    if all(units) and len(set(map(unformatted, units))) > 1 and not all(map(is_unit, units)):
        raise unknown_unit(source, other)
    return source, other


def unknown_unit(source: Spec, other: Spec) -> MarglikError:
    """The refusal of two files whose x cannot be brought to one unit."""
    first, second = (
        f"{Path(each['file']).name} gives x in {stated_unit(each) or 'no unit'}"
        for each in (source, other)
    )
    return MarglikError(
        f"{first}, and {second}, so one cannot be converted to the other. Name the unit that is "
        'missing or unknown with --x-unit, such as ueV or "0.025 ns", or in the header.'
    )

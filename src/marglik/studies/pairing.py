"""The resolution of a QENS spectrum: the one at its Q, in its units."""

from pathlib import Path

import numpy as np

from marglik.common.errors import MarglikError
from marglik.common.units import factor, is_energy
from marglik.curves.resolution import Resolution
from marglik.readers.raw import Raw
from marglik.studies.sources import (
    Spec,
    beside,
    converted,
    load_curves,
    load_data,
    load_raw,
    share_unit,
    stated_unit,
    unit_in_file,
    unknown_unit,
)

# Correctness: in 1/Å and as a share of Q, how far two values may differ and be the same detector's.
_SAME_Q, _SAME_SHARE = 0.005, 0.01
# Correctness: a resolution is at least this share of the data's step, and at most of their span.
_NARROWEST, _WIDEST = 0.1, 1.0
# Correctness: the share of their span within which two files' x end alike, and so share a unit.
_SAME_ENDS = 0.1
_USUAL_UNIT = "meV"


def paired(source: Spec, file: str) -> tuple[Spec, Spec, list[str]]:
    """The sources of the sample and of its resolution, which no range crops; and notes."""
    other = beside(source, file)
    other, notes = _by_q(source, _split_alike(source, other))
    source, other = share_unit(source, other)
    source, other = _as_wavenumbers(source), _as_wavenumbers(other)
    other, more = _in_the_same_unit(source, other)
    return source, other, notes + more


def _as_wavenumbers(source: Spec) -> Spec:
    """As an energy, a column that is only named "wavenumber" is in cm⁻¹."""
    is_named = "wavenumber" in load_raw(source).x_label.lower().replace(" ", "")
    return source | {"x_unit": "cm⁻¹"} if is_named and not stated_unit(source) else source


def _split_alike(source: Spec, other: Spec) -> Spec:
    """A long table of resolutions is split as the sample's is, if it has that column."""
    try:
        split = other | {"by": source["by"]}
        return split if load_curves(split) else other
    except (KeyError, MarglikError):
        return other


def _by_q(source: Spec, other: Spec) -> tuple[Spec, list[str]]:
    ours, theirs, name = load_curves(source), load_curves(other), Path(other["file"]).name
    sample = load_raw({key: value for key, value in source.items() if key != "x_unit"})
    known = [raw.q for raw in theirs if raw.q is not None]
    if len(theirs) == 1 and (len(ours) > 1 or sample.q is None or not known):
        return other, [f"The one resolution in {name} serves every spectrum."] * (len(ours) > 1)
    if sample.q is not None and len(known) == len(theirs):
        gaps = np.abs(np.subtract(known, sample.q))
        if gaps.min() > _SAME_Q + _SAME_SHARE * sample.q:
            raise MarglikError(
                f"{name} has no resolution at the sample's Q = {sample.q:g}; the nearest is at "
                f"{known[gaps.argmin()]:g}. Reduce both in the same way, or give a single one."
            )
        return other | {"channel": int(gaps.argmin())}, []
    return other | {"channel": _by_place(sample, ours, theirs, name)}, [
        "Sample and resolution were paired in their order, as the files do not both give Q."
    ]


def _by_place(sample: Raw, ours: list[Raw], theirs: list[Raw], name: str) -> int:
    labels = [raw.label for raw in theirs]
    if "=" in sample.label and sample.label in labels:  # the same detector, by its number
        return labels.index(sample.label)
    kinds = {raw.label.partition("=")[0] for raw in (sample, theirs[0])}
    if len(ours) != len(theirs) or ("=" in sample.label and len(kinds) == 1):
        raise MarglikError(
            f"{name} has {len(theirs)} spectra and the sample {len(ours)}. They cannot be paired: "
            f"none is {sample.label!r}, or the files do not both give Q."
        )
    return [raw.label for raw in ours].index(sample.label)


def _in_the_same_unit(source: Spec, other: Spec) -> tuple[Spec, list[str]]:
    """A file without a unit is in meV or in the other's unit, if only one of those suits."""
    ours, theirs = unit_in_file(source), unit_in_file(other)
    for unit in (each for each in (ours, theirs) if each and not is_energy(each)):
        raise MarglikError(f"x is in {unit}, but QENS needs an energy.")
    guesses = [(ours or each, theirs or each) for each in (ours or theirs, _USUAL_UNIT) if each]
    (unit, own), *rivals = _suitable(source, other, list(dict.fromkeys(guesses)))
    is_lone = not (ours or theirs) and bool(stated_unit(source)) != bool(stated_unit(other))
    if (rivals or is_lone) and not _end_alike(source, other):
        raise unknown_unit(source, other)
    if bool(ours) == bool(theirs):
        return converted(other, unit) if ours else (other, [])
    lacking, taken = ("sample", unit) if theirs else ("resolution", own)
    note = f"The {lacking} gives no unit, and was taken to be in {taken}."
    if unit == own:
        return other, [note] * (taken != _USUAL_UNIT)
    other, notes = converted(other if theirs else other | {"x_unit": own}, unit)
    return other, [note, *notes]


def _suitable(source: Spec, other: Spec, guesses: list[tuple[str, str]]) -> list[tuple[str, str]]:
    """The pairs of units in which the resolution's width suits the sample."""
    x = np.unique(load_raw(source).x)
    width = Resolution.of(load_data({"errors": "none", **other})).width
    step, span = np.nanmin(np.diff(x)) if len(x) > 1 else 0, np.nanmax(x) - np.nanmin(x)
    if found := [
        (unit, own)
        for unit, own in guesses
        if _NARROWEST * step <= width * factor(own, unit) <= _WIDEST * span
    ]:
        return found
    raise MarglikError(
        f"The resolution is {width:.3g} wide, which does not suit a sample with steps of "
        f"{step:.3g} over {span:.3g}. If their units differ, give them in a header or --x-unit."
    )


def _end_alike(source: Spec, other: Spec) -> bool:
    ours, theirs = (np.nanpercentile(load_raw(each).x, [0, 100]) for each in (source, other))
    return bool(np.abs(ours - theirs).max() <= _SAME_ENDS * np.ptp(ours))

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
    unit_in_file,
)

# Correctness: in 1/Å and as a share of Q, how far two values may differ and be the same detector's.
_SAME_Q, _SAME_SHARE = 0.005, 0.01
# Correctness: a resolution is at least this share of the data's step, and at most of their span.
_NARROWEST, _WIDEST = 0.1, 1.0
_USUAL_UNIT = "meV"


def paired(source: Spec, file: str) -> tuple[Spec, Spec, list[str]]:
    """The sources of the sample and of its resolution, which no range crops; and notes."""
    other = beside(source, file)
    other, notes = _by_q(source, _split_alike(source, other))
    source, other = share_unit(source, other)
    other, more = _in_the_same_unit(source, other)
    return source, other, notes + more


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
    """A file without a unit is in meV, or else in the other's unit, whichever suits."""
    ours, theirs = unit_in_file(source), unit_in_file(other)
    for unit in (each for each in (ours, theirs) if each and not is_energy(each)):
        raise MarglikError(f"x is in {unit}, but QENS needs an energy.")
    if ours and theirs:
        guesses = [(ours, theirs)]
    else:
        guesses = [
            (ours or _USUAL_UNIT, theirs or _USUAL_UNIT),
            (ours or theirs or _USUAL_UNIT,) * 2,
        ]
    x = np.unique(load_raw(source).x)
    width = Resolution.of(load_data({"errors": "none", **other})).width
    step, span = np.nanmin(np.diff(x)) if len(x) > 1 else 0, np.nanmax(x) - np.nanmin(x)
    # Two files from one reduction are likelier to share a unit than not.
    for unit, own in guesses[::-1]:
        if _NARROWEST * step <= width * factor(own, unit) <= _WIDEST * span:
            if bool(ours) == bool(theirs) or unit == own:
                return converted(other, unit) if ours and theirs else (other, [])
            other, notes = converted(other if theirs else other | {"x_unit": own}, unit)
            lacking = "sample" if theirs else "resolution"
            return other, [f"The {lacking} gives no unit, and was taken to be in meV.", *notes]
    raise MarglikError(
        f"The resolution is {width:.3g} wide, which does not suit a sample with steps of "
        f"{step:.3g} over {span:.3g}. If their units differ, give them in a header or --x-unit."
    )

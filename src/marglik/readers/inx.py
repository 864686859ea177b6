"""The ILL's .inx: for each spectrum four lines of header, then energy in meV, intensity and error.

The first line ends with the number of points. The third starts with the scattering angle, the
incident energy and its wavevector. LAMP writes Q in place of the angle once spectra are at fixed Q.
"""

import re
from dataclasses import replace

import numpy as np

from marglik.common.arrays import Array
from marglik.common.errors import MarglikError
from marglik.common.remarks import Note
from marglik.readers.raw import Layout, Raw
from marglik.readers.sections import number_in, numbers_after, with_errors

_COUNTS = re.compile(r"\s*(\d+)(?:\s+\d+){6}\s+(\d+)\s*")
# Fixed columns run together when a number is negative and full.
_TOUCHING = re.compile(r"(?<=\d)-")
# Correctness: a spectrometer's angles run past this many degrees, and its Q in 1/Å does not.
_LARGEST_Q = 10
# Correctness: a grid of Q may pass the elastic limit by this factor, where neutrons gain energy.
_PAST_ELASTIC = 1.25
# The energy in meV that LAMP writes when it has no wavelength.
_NO_ENERGY = 81.799
_AS_Q = Note(
    "reading", "The value before each spectrum is too small for an angle, and was taken as Q."
)
_UNCLEAR = Note("reading", "The spectra have no Q, as their values may be small angles or large Q.")


def matches(lines: list[str]) -> bool:
    found = _COUNTS.fullmatch(lines[0])
    return bool(found and int(found[1]) == int(found[2]) + 3)


def read(lines: list[str], layout: Layout) -> list[Raw]:
    found, settings, at = list[Raw](), [], 0
    lines = [_TOUCHING.sub(" -", line) for line in lines]
    while at < len(lines):
        if not lines[at].strip():
            at += 1
            continue
        counts = _COUNTS.fullmatch(lines[at])
        end = at + 4 + int(counts[2]) if counts else 0
        if not 0 < end <= len(lines) or len(words := lines[at + 2].split()) < 3:
            raise MarglikError(f"the spectrum at line {at + 1} has no header, or is cut short.")
        table = numbers_after(lines[:end], at + 3, least_columns=3)
        if len(table) != end - at - 4:
            raise MarglikError(f"the spectrum at line {at + 1} is cut short.")
        settings.append([number_in(word, at + 3) for word in words[:3]])
        found.append(with_errors(f"spectrum {len(found)}", table[:, -3:], "Energy transfer (meV)"))
        at = end
    return _with_q(found, *np.transpose(settings))


def _with_q(spectra: list[Raw], values: Array, energies: Array, wavevectors: Array) -> list[Raw]:
    is_counting = values[0] == 1 or (values[0] % 1 == 0 and values[0] < _LARGEST_Q and spectra[1:])
    if (is_counting and (np.diff(values) == 1).all()) or not (values * wavevectors).all():
        return spectra  # some programs only number the spectra there
    reachable = values <= 2 * _PAST_ELASTIC * wavevectors
    if 0 < values.min() <= values.max() < _LARGEST_Q and reachable.any():
        if not reachable.all():
            return [replace(raw, notes=(_UNCLEAR,)) for raw in spectra]
        pairs = zip(spectra, values.tolist(), strict=True)
        return [replace(raw.at_q(q), notes=(_AS_Q,)) for raw, q in pairs]
    if (energies == _NO_ENERGY).all():
        return spectra
    elastic = np.abs(2 * wavevectors * np.sin(np.radians(values) / 2))
    return [raw.at_q(float(f"{q:.4g}")) for raw, q in zip(spectra, elastic, strict=True)]

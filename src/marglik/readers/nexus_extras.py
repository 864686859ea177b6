"""What Mantid's and ISIS's NeXus files keep outside their data: Q, and a muon pulse's timing."""

import re
from dataclasses import replace
from typing import Any

import numpy as np

from marglik.readers import hdf5
from marglik.readers.raw import Raw

#: Mantid gives an axis's kind where its unit belongs.
MANTID_AXES = {
    "DeltaE": "Energy transfer (meV)",
    "DeltaE_inWavenumber": "Energy transfer (cm⁻¹)",
    "Energy": "Energy (meV)",
    "TOF": "Time of flight (µs)",
    "Wavelength": "Wavelength (Å)",
    "dSpacing": "d (Å)",
    "MomentumTransfer": "Q (1/Å)",
}
# ħ²/2m of the neutron, in meV Å².
_ENERGY_OF_A_WAVEVECTOR = 2.0721


def with_elastic_q(spectra: list[Raw], entry: Any) -> list[Raw]:
    """From the detectors' angles and the analyser's energy, where Mantid only numbers spectra."""
    names = ("detector_positions", "detector_index")
    positions, starts = (hdf5.member(entry, f"instrument/detector/{name}") for name in names)
    settings = hdf5.member(entry, "instrument/instrument_parameter_map/data")
    if positions is None or starts is None or settings is None or starts.size != len(spectra):
        return spectra
    energy = re.search(r";efixed-val;(\d+\.?\d*)", " ".join(hdf5.texts(settings[...])))
    groups = np.split(hdf5.numbers(positions)[:, 1], hdf5.numbers(starts)[1:].astype(int))
    if not (energy and all(map(len, groups))) or any(raw.q is not None for raw in spectra):
        return spectra
    wavevector = np.sqrt(float(energy[1]) / _ENERGY_OF_A_WAVEVECTOR)
    values = [2 * wavevector * np.sin(np.radians(angles.mean()) / 2) for angles in groups]
    return [raw.at_q(float(f"{q:.3g}")) for raw, q in zip(spectra, values, strict=True)]


def with_pulse(spectra: list[Raw], group: Any, signal: Any, bins: Any) -> list[Raw]:
    """The bins are the signal's attributes, or the detector's fields."""
    detector = hdf5.member(group.parent, f"instrument/{group.name.rsplit('/', 1)[-1]}")
    found = {}
    for field, attribute, name in (
        ("time_zero", "t0_bin", "time_zero_bin"),
        ("first_good", "first_good_bin", "first_good_bin"),
    ):
        stored = None if detector is None else hdf5.member(detector, name)
        place = signal.attrs.get(attribute) if stored is None else stored[...]
        if place is not None and 0 <= (at := int(np.max(np.asarray(place, float)))) < len(bins):
            found[field] = float(bins[at])
    return [replace(raw, **found) for raw in spectra]  # type: ignore[arg-type]

"""What Mantid's NeXus files keep outside their data: the kinds of their axes, and Q."""

import re
from typing import Any

import numpy as np

from marglik.readers import hdf5
from marglik.readers.raw import Raw

#: Mantid gives an axis's kind where its unit belongs.
MANTID_AXES = {
    "DeltaE": "Energy transfer (meV)",
    "DeltaE_inWavenumber": "Energy transfer (cm⁻¹)",
    "DeltaE_inFrequency": "Energy transfer (GHz)",
    "Energy": "Energy (meV)",
    "TOF": "Time of flight (µs)",
    "Wavelength": "Wavelength (Å)",
    "dSpacing": "d (Å)",
    "MomentumTransfer": "Q (1/Å)",
    "QSquared": "Q² (1/Å²)",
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

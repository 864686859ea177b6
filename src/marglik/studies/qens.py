"""How many Lorentzians, beside an elastic line and a sloping background?"""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from marglik.common.errors import MarglikError, require_positive
from marglik.common.units import factor, is_energy, unit_of
from marglik.curves.resolution import Resolution
from marglik.model.data import Data
from marglik.studies.candidates import Family, Lines, Variant, tried_if
from marglik.studies.noise_choice import choose_noise
from marglik.studies.pairing import paired
from marglik.studies.scaling import extent, prior, require_points
from marglik.studies.shortlist import study_of
from marglik.studies.sources import Spec, load_data

_MEV_PER_KELVIN = 0.08617333262
_OPTIONS = "try a --range, and a --resolution that was measured in the same geometry"
_BALANCE = Variant(
    "temperature",
    "fitted",
    "detailed balance",
    advice="The spectrum is lopsided, as detailed balance makes it, so kT was fitted. Give the "
    "sample's --temperature.",
)


def design(
    source: Spec, most: int, resolution: str, noise: str = "auto", temperature: float | None = None
) -> Spec:
    source, other, notes = paired(source, resolution)
    chosen = choose_noise(source, noise)
    source = chosen.source
    data, measured = load_data(source), Resolution.of(load_data({"errors": "none", **other}))
    require_points(data, 10)
    order = np.argsort(data.x)
    x, y = data.x[order], data.y[order]
    span, height = float(x[-1] - x[0]), max(map(abs, extent(data)))
    area = prior("Uniform", 0, 3 * max(np.trapezoid(np.abs(y), x), height * measured.width))
    top = y >= y.min() + 0.8 * np.ptp(y)
    shift = np.median(x[top]) - measured.energy[measured.height.argmax()]
    centre = prior(
        "Uniform", min(shift, 0) - measured.width / 2, max(shift, 0) + measured.width / 2
    )
    background = {
        "c0": prior("Uniform", 0 if chosen.is_positive else -height / 2, height / 2),
        "c1": prior("Uniform", -height / span, height / span),
    }
    line = {
        "area": area,
        "fwhm": prior("LogUniform", measured.width / 4, max(span, measured.width)),
        "centre": centre,
    }
    # From a spectrum that is all on one side, to one that is lopsided by 1% at its ends.
    thermal: str | float = prior("LogUniform", span / 20, 50 * span)
    thermal = thermal if temperature is None else _thermal_energy(data, temperature)
    spec = {
        "data": source,
        "resolution": other,
        "notes": notes + chosen.notes,
        "derived": ["eisf"],
        "labels": {"x": "Energy transfer", "y": "Intensity"},
        "curves": {
            "background": {"type": "polynomial", "priors": background},
            "elastic": {"type": "qens.elastic", "priors": {"elastic_area": area, "centre": centre}},
            "line": {"type": "qens.lorentzian", "priors": line},
            "balance": {"type": "qens.detailed_balance", "priors": {"thermal_energy": thermal}},
        },
    }
    usual = {"temperature": "none" if temperature is None else "given"}
    lines = Lines("lines", ("fwhm",), finest=measured.width)
    family = Family(spec, lines, _curve, usual, tried_if(temperature is None, _BALANCE), _OPTIONS)
    family = family if temperature is None else replace(family, given="--temperature")
    return study_of([family.with_noise(chosen, noise == "auto")], most)


def _curve(count: int, levels: Mapping[str, str]) -> str:
    lines = f"{'' if levels['temperature'] == 'none' else 'balance * '}line.repeat({count})"
    return f'(background + elastic + {lines}).share("centre")' if count else "background + elastic"


def _thermal_energy(data: Data, temperature: float) -> float:
    require_positive("--temperature", temperature)
    if not is_energy(unit := unit_of(data.x_label)):
        raise MarglikError("--temperature needs the unit of the energies. Give it with --x-unit.")
    return temperature * _MEV_PER_KELVIN * factor("meV", unit)

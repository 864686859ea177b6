"""How many Lorentzians, beside an elastic line and a sloping background?"""

import numpy as np

from marglik.common.errors import MarglikError, require_positive
from marglik.common.units import factor, is_energy, unit_of
from marglik.curves.resolution import Resolution
from marglik.model.data import Data
from marglik.studies.noise_choice import choose_noise
from marglik.studies.pairing import paired
from marglik.studies.scaling import at_the_limit, extent, prior, require_points, with_warnings
from marglik.studies.sources import Spec, load_data

_MEV_PER_KELVIN = 0.08617333262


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
    balance = {} if temperature is None else {"balance": _balance(data, temperature)}
    lines = "balance * line" if balance else "line"
    models = {"N=0": "background + elastic"} | {
        f"N={n}": f'(background + elastic + {lines}.repeat({n})).share("centre")'
        for n in range(1, most + 1)
    }
    return {
        "data": source,
        "resolution": other,
        "notes": notes + chosen.notes,
        "noise": chosen.table,
        "derived": ["eisf"],
        "labels": {"x": "Energy transfer", "y": "Intensity"},
        "curves": {
            "background": {"type": "polynomial", "priors": background},
            "elastic": {"type": "qens.elastic", "priors": {"elastic_area": area, "centre": centre}},
            "line": {"type": "qens.lorentzian", "priors": line},
            **balance,
        },
        "models": models,
        "doubts": with_warnings(chosen.warnings, models, at_the_limit(list(models)[-1:], "lines")),
    }


def _balance(data: Data, temperature: float) -> Spec:
    require_positive("--temperature", temperature)
    if not is_energy(unit := unit_of(data.x_label)):
        raise MarglikError("--temperature needs the unit of the energies. Give it with --x-unit.")
    energy = temperature * _MEV_PER_KELVIN * factor("meV", unit)
    return {"type": "qens.detailed_balance", "priors": {"thermal_energy": energy}}

"""Which relaxation, and how many oscillations, in a muon asymmetry?"""

import numpy as np

from marglik.common.errors import MarglikError
from marglik.readers.counts import find_counts
from marglik.studies.noise_choice import choose_noise
from marglik.studies.scaling import (
    extent,
    level_prior,
    prior,
    require_points,
    spacing,
    with_warnings,
)
from marglik.studies.scouting import up_to_the_fall
from marglik.studies.sources import Spec, converted, load_data, load_raw, unit_in_file

# In µs. After this long no muon is left, and before this little has happened.
_LONGEST, _SHORTEST = 200.0, 1e-3
_UNSUITED = (
    "The file gives no unit, and times up to {:g} do not suit µs. Rates and frequencies are per "
    "unit of x; --x-unit names it."
)
#: Without oscillations. With them, only the first is tried.
_ALONE = {
    "relaxation": "relaxation",
    "two relaxations": "relaxation.repeat(2)",
    "Gaussian relaxation": "gaussian",
    "Kubo-Toyabe": "kubo_toyabe",
    "damped Kubo-Toyabe": "damping * kubo_toyabe",
}


def design(source: Spec, most: int, noise: str = "auto") -> Spec:
    source, notes = converted(source, "µs")
    if noise == "negative-binomial":
        raise MarglikError("An asymmetry is no count, so it cannot have negative binomial noise.")
    if noise == "poisson" or find_counts(load_raw(source)):
        raise MarglikError(
            "These are counts, and no asymmetry. Name the detectors, as in --forward 1-32 "
            "--backward 33-64, or fit one histogram with `marglik decay`."
        )
    chosen = choose_noise(source, noise)
    require_points(data := load_data(chosen.source), 12)
    (step, span), height = spacing(data), float(np.ptp(extent(data)))
    warnings = [*chosen.warnings]
    if not unit_in_file(source) and not _SHORTEST < data.x.max() < _LONGEST:
        warnings.append(_UNSUITED.format(data.x.max()))
    # An asymmetry's sign depends on which detectors are called forward.
    either, fastest = prior("Uniform", -3 * height, 3 * height), 1 / max(data.x.min(), 2 * step)
    rate = prior("LogUniform", 0.2 / span, 2 * fastest)
    oscillation = {
        "amplitude": prior("Uniform", 0, 2 * height),
        "frequency": f"LogUniform({1 / span:.3g}, {0.499 / step:.4g})",
        "rate": prior("LogUniform", 0.01 / span, fastest),
        "phase": "Uniform(-1.5708, 4.7124)",  # so that 0 and π are both well inside
    }
    curves = {
        "level": {"type": "constant", "priors": {"level": level_prior(data, False, 2)}},
        "relaxation": {"type": "exponential", "priors": {"amplitude": either, "rate": rate}},
        "gaussian": {
            "type": "stretched_exponential",
            "priors": {"amplitude": either, "rate": rate, "stretch": 2},
        },
        "kubo_toyabe": {"type": "muon.kubo_toyabe", "priors": {"amplitude": either, "delta": rate}},
        "damping": {
            "type": "exponential",
            "priors": {"amplitude": 1, "rate": prior("LogUniform", 0.01 / span, fastest)},
        },
        "oscillation": {"type": "muon.damped_oscillation", "priors": oscillation},
    }
    spec = {
        "data": chosen.source,
        "notes": notes + chosen.notes,
        "noise": chosen.table,
        "labels": {"x": "Time", "y": "Asymmetry"},
        "curves": curves,
    }
    spec, largest = up_to_the_fall([spec], _models, most, "oscillations")
    return spec | {"doubts": with_warnings(warnings, spec["models"], largest)}


def _models(count: int) -> dict[str, str]:
    if not count:
        return {"N=0": "level"} | {f"N=0, {name}": f"level + {own}" for name, own in _ALONE.items()}
    # The oscillations come first, so that amplitude_1 and rate_1 go with frequency_1.
    plain = f"level + oscillation.repeat({count})"
    return {f"N={count}": plain, f"N={count}, relaxation": f"{plain} + relaxation"}

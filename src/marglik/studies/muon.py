"""Which relaxation, and how many oscillations, in a muon asymmetry?"""

from collections.abc import Mapping

import numpy as np

from marglik.common.errors import MarglikError
from marglik.readers.counts import find_counts
from marglik.studies.candidates import Family, Lines, Variant, tried_if
from marglik.studies.noise_choice import choose_noise
from marglik.studies.scaling import (
    extent,
    level_prior,
    prior,
    require_points,
    spacing,
)
from marglik.studies.shortlist import study_of
from marglik.studies.sources import Spec, converted, load_data, load_raw, unit_in_file

# In µs. After this long no muon is left, and before this little has happened.
_LONGEST, _SHORTEST = 200.0, 1e-3
_UNSUITED = (
    "The file gives no unit, and times up to {:g} do not suit µs. Rates and frequencies are per "
    "unit of x; --x-unit names it."
)
#: The curve of each relaxation, the highest count of oscillations beside which it is compared in
#: any case, and that beside which it may be tried.
_RELAXATIONS = {
    "exponential": ("relaxation", np.inf, np.inf),
    "two relaxations": ("relaxation.repeat(2)", 0, 0),
    "Gaussian relaxation": ("gaussian", 0, np.inf),
    "Kubo-Toyabe": ("kubo_toyabe", 0, np.inf),
    "damped Kubo-Toyabe": ("damping * kubo_toyabe", 0, 0),
    "stretched": ("stretched", -1, np.inf),
    "F-µ-F": ("f_mu_f", -1, 0),
}
DAMPINGS = ("exponential", "gaussian")
_OSCILLATIONS = Lines("oscillations", ("frequency",), resolved_in="frequency")
_OPTIONS = "try --damping, or a --range that starts after the pulse"
# In MHz, the coupling of a muon 1.8 to 0.9 Å from its fluorine nuclei.
_COUPLING = "LogUniform(0.06, 0.5)"


def design(source: Spec, most: int, noise: str = "auto", damping: str | None = None) -> Spec:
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
    warnings = []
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
        "stretched": {
            "type": "stretched_exponential",
            "priors": {"amplitude": either, "rate": rate, "stretch": "Uniform(0.2, 2)"},
        },
        "f_mu_f": {
            "type": "muon.f_mu_f",
            "priors": {"amplitude": either, "frequency": _COUPLING, "rate": oscillation["rate"]},
        },
        "damping": {
            "type": "exponential",
            "priors": {"amplitude": 1, "rate": prior("LogUniform", 0.01 / span, fastest)},
        },
        "oscillation": {"type": "muon.damped_oscillation", "priors": oscillation},
        "gaussian_oscillation": {"type": "muon.gaussian_oscillation", "priors": oscillation},
    }
    spec = {
        "data": chosen.source,
        "notes": notes + chosen.notes,
        "labels": {"x": "Time", "y": "Asymmetry"},
        "curves": curves,
    }
    # Before time zero a stretched exponential has no value.
    levels = [each for each in _RELAXATIONS if each != "stretched" or data.x.min() >= 0]
    names = {"exponential": "relaxation"}
    variants = tried_if(damping is None, Variant("damping", "gaussian", "Gaussian damping"))
    variants += [Variant("relaxation", e, names.get(e, e), _RELAXATIONS[e][1]) for e in levels]
    usual = {"damping": damping or DAMPINGS[0], "relaxation": "none"}
    family = Family(spec, _OSCILLATIONS, _curve, usual, variants, _OPTIONS, warnings)
    return study_of([family.with_noise(chosen, noise == "auto")], most)


def _curve(count: int, levels: Mapping[str, str]) -> str | None:
    relaxation, _, most = _RELAXATIONS.get(levels["relaxation"], ("", np.inf, np.inf))
    line = "gaussian_oscillation" if levels["damping"] == "gaussian" else "oscillation"
    # The oscillations come first, so that amplitude_1 and rate_1 go with frequency_1.
    terms = ["level", f"{line}.repeat({count})" if count else "", relaxation]
    return " + ".join(filter(None, terms)) if count <= most else None

"""How many diffusing species, with or without a triplet term?"""

from collections.abc import Mapping

import numpy as np

from marglik.common.errors import MarglikError
from marglik.model.declarations.labels import COUNT
from marglik.readers.raw import Raw
from marglik.studies.candidates import Family, Lines, Variant, tried_if
from marglik.studies.noise_choice import NoiseChoice, remedy
from marglik.studies.scaling import extent, prior, require_points
from marglik.studies.shortlist import study_of
from marglik.studies.sources import Spec, converted, load_data, load_raw, unit_in_file

# Detector dead time and afterpulsing spoil shorter lags, and drift spoils longer ones.
_USUAL_LAGS = [9e-7, 1.0]
# In seconds: correlators start well before the first, and end before the second.
_LATEST_START, _LATEST_END = 5e-5, 2000
# In seconds: a free dye falls by half in 2e-5, which in ms reads as 0.02.
_SLOWEST_FALL = 0.01
_SECOND_SPECIES = (
    "A further species is doubtful, however strong its Bayes factor. Correlated noise, detector "
    "afterpulsing, saturation, bleaching and a focus that is not Gaussian (or has another "
    "--aspect) all mimic one. Measure a single free dye in the same way: if it shows two species "
    "too, the second is the instrument's."
)
_SPECIES = Lines("species", ("tau_d",))
_OPTIONS = "try another --aspect, or a --range without the shortest lags"
_TRIPLET = Variant("triplet", "fitted", "triplet", standard_up_to=np.inf)
# Fluorescent proteins go dark for tens to hundreds of µs, as they take up a proton or isomerise.
_BLINKING = Variant("blinking", "slow", "slow blinking")


def design(
    source: Spec, most: int, aspect: float = 6.0, noise: str = "auto", blinking: bool | None = None
) -> Spec:
    if noise in ("poisson", "proportional", "negative-binomial"):
        raise MarglikError(f"`fcs` cannot have {noise} noise: --errors sets its Gaussian errors.")
    source, notes = converted(source, "s")
    raw, scale = load_raw(source), {}
    unsuited = (
        [] if unit_in_file(source) else _unit_warnings(raw.rows((raw.x > 0) & np.isfinite(raw.y)))
    )
    if "range" not in source:
        source = source | {"range": _USUAL_LAGS}
        notes.append("Lags from 0.9 µs to 1 s were used; --range sets others.")
    if "errors" not in source and "cov" not in source and raw.sigma is None:
        repeated = raw.runs is not None and len(raw.runs) >= 3
        source = source | {"errors": "shrinkage" if repeated else "scatter"}
    if source.get("errors") == "scatter":
        scale = {"scale": "LogUniform(0.3, 10)"}
    try:
        require_points(data := load_data(source), 12)
    except MarglikError as error:
        raise MarglikError(" ".join([str(error), *unsuited])) from None
    (low, high), (shortest, longest) = extent(data), (data.x.min(), data.x.max())
    if shortest <= 0:
        raise MarglikError("FCS lags must be above 0. Choose them with --range.")
    height = high - low
    level = prior("Uniform", min(low, 0) - 0.1 * height, max(low, 0) + 0.1 * height)
    species = {
        "amplitude": prior("Uniform", 0, 2 * height),
        "tau_d": prior("LogUniform", max(1e-5, shortest), max(longest, 100 * max(1e-5, shortest))),
        "aspect": aspect,
    }
    triplet = {"fraction": "Uniform(0, 0.5)", "tau_t": "LogUniform(1e-07, 1e-05)"}
    slow = {"fraction": "Uniform(0, 0.6)", "tau_t": "LogUniform(1e-05, 0.001)"}
    spec = {
        "data": source,
        "notes": notes,
        "labels": {"x": "Lag (s)", "y": "Correlation"},
        "curves": {
            "level": {"type": "constant", "priors": {"level": level}},
            "species": {"type": "fcs.diffusion_3d", "priors": species},
            "triplet": {"type": "fcs.triplet", "priors": triplet},
            "blinking": {"type": "fcs.triplet", "priors": slow},
        },
    }
    usual = {"triplet": "none", "blinking": "slow" if blinking else "none"}
    variants = [_TRIPLET, *tried_if(blinking is None, _BLINKING)]
    settings = scale if noise in ("auto", "gaussian") else remedy(noise, data)
    family = Family(spec, _SPECIES, _curve, usual, variants, _OPTIONS, unsuited)
    study = study_of(
        [family.with_noise(NoiseChoice(source, settings=settings), noise == "auto")], most
    )
    for name in (name for name, labels in study["factors"].items() if labels[COUNT] > 1):
        study["doubts"].setdefault(name, []).append(_SECOND_SPECIES)
    return study


def _curve(count: int, levels: Mapping[str, str]) -> str:
    factors = [f"{name} * " for name in ("triplet", "blinking") if levels[name] != "none"]
    return f"level + {''.join(factors)}species.repeat({count})" if count else "level"


def _unit_warnings(raw: Raw) -> list[str]:
    if not len(lags := raw.x):
        return []
    # As many lags lie before the fall as there are values in the upper half.
    fall = np.sort(lags)[np.sum(raw.y > np.mean(np.percentile(raw.y, [10, 90]))) - 1]
    if lags.min() > _LATEST_START or lags.max() > _LATEST_END:
        doubt = f"{lags.min():g} to {lags.max():g} s is unlike a correlator's"
    elif fall > _SLOWEST_FALL:
        doubt = f"a fall at {fall:.2g} s is slow for diffusion"
    else:
        return []
    return [
        f"The file gives no unit that is known, so its lags were taken as seconds, but {doubt}. "
        "If they are not, say so, as in --x-unit ms."
    ]

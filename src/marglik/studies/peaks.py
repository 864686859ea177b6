"""How many peaks, on a polynomial background?"""

import numpy as np
from numpy.polynomial import Legendre

from marglik.common.errors import MarglikError
from marglik.model.data import Data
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
from marglik.studies.sources import Spec, load_data

SHAPES = ("gaussian", "lorentzian", "voigt", "pseudo-voigt", "tailed")
_TYPES = {"pseudo-voigt": "pseudo_voigt", "tailed": "tailed_gaussian"}
MOST_DEGREE = 6
SIGNS = ("auto", "up", "down", "both")
# Speed: residuals skewed by this much, and by this many errors, leave one sign to try.
_SKEWED, _SKEW_ERRORS = 1.0, 4.0
_DIPS = "The peaks point down, so their areas are negative. --sign sets another."


def design(
    source: Spec,
    most: int,
    shape: str = "gaussian",
    background: int = 2,
    noise: str = "auto",
    sign: str = "auto",
) -> Spec:
    if not 0 <= background <= MOST_DEGREE:
        raise MarglikError(f"--background must be from 0 to {MOST_DEGREE}, not {background}.")
    chosen = choose_noise(source, noise)
    require_points(data := load_data(chosen.source), 10 + background)
    (step, span), height = spacing(data), float(np.ptp(extent(data)))
    area = _largest_area(data, height, step)
    widths = ("gaussian_fwhm", "lorentzian_fwhm") if shape == "voigt" else ("fwhm",)
    # Either part of a Voigt line may be absent. A parabola mimics a line wider than half the span.
    narrowest = step / 3 if shape == "voigt" else 1.5 * step
    widest = max(span / 2 if background > 1 else span, 3 * step)
    base = _background(data, background, chosen.is_positive, height)
    # What all the peaks have in common: with its own, each could take on a neighbour's flank.
    common = {
        "pseudo-voigt": {"fraction": "Uniform(0, 1)"},
        "tailed": {"tail": prior("LogUniform", step / 2, widest)},
    }.get(shape, {})
    shared = "".join(f', shared="{name}"' for name in common)

    def pointing(way: str) -> Spec:
        line = {
            "area": prior("Uniform", 0 if way == "up" else -area, 0 if way == "down" else area),
            "centre": f"Uniform({float(data.x.min())!r}, {float(data.x.max())!r})",
            **dict.fromkeys(widths, prior("LogUniform", narrowest, widest)),
            **common,
        }
        return {
            "data": chosen.source,
            "notes": [*chosen.notes, _DIPS] if way == "down" != sign else chosen.notes,
            "noise": chosen.table,
            "curves": base | {"peak": {"type": _TYPES.get(shape, shape), "priors": line}},
        }

    def with_peaks(count: int) -> dict[str, str]:
        peaks = [f"peak.repeat({count}{shared})"] if count else []
        return {f"N={count}": " + ".join([*base, *peaks])}

    ways = _likely_signs(data, background) if sign == "auto" else [sign]
    spec, largest = up_to_the_fall([pointing(way) for way in ways], with_peaks, most, "peaks")
    return spec | {"doubts": with_warnings(chosen.warnings, spec["models"], largest)}


def _background(data: Data, degree: int, is_positive: bool, height: float) -> Spec:
    """In powers of x scaled to run from -1 to 1, so that the priors do not depend on its origin."""
    middle, half = float(data.x.min() + data.x.max()) / 2, float(np.ptp(data.x)) / 2
    found: Spec = {
        "level": {"type": "constant", "priors": {"level": level_prior(data, is_positive, 0.5)}}
    }
    for power in range(1, degree + 1):
        found[f"power{power}"] = {
            "formula": f"c{power} * ((x - {middle!r}) / {half!r})^{power}",
            "priors": {f"c{power}": prior("Uniform", -power * height, power * height)},
        }
    return found


def _likely_signs(data: Data, degree: int) -> list[str]:
    """Peaks skew the residuals of a polynomial their own way. If unclear, the evidence decides."""
    rest = data.y - Legendre.fit(data.x, data.y, degree)(data.x)
    skew = np.mean(rest**3) / (np.std(rest) ** 3 or 1.0)
    if abs(skew) < max(_SKEWED, _SKEW_ERRORS * np.sqrt(6 / len(rest))):
        return ["up", "down"]
    return ["up" if skew > 0 else "down"]


def _largest_area(data: Data, height: float, step: float) -> float:
    """Twice all that lies above the lowest y, or below the highest if that is less."""
    order = np.argsort(data.x)
    areas = (np.trapezoid(np.abs(data.y[order] - end), data.x[order]) for end in extent(data))
    return float(2 * max(min(areas), 3 * height * step))

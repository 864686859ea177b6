"""How many peaks, on a polynomial background?"""

import json
from collections.abc import Mapping

import numpy as np
from numpy.polynomial import Legendre

from marglik.common.errors import MarglikError
from marglik.model.data import Data
from marglik.studies.candidates import Family, Lines, Variant, tried_if
from marglik.studies.noise_choice import choose_noise
from marglik.studies.scaling import extent, level_prior, prior, require_points, spacing
from marglik.studies.shortlist import study_of
from marglik.studies.sources import Spec, load_data

#: Each shape's type of curve, and the parameter that all the peaks have in common. With its own,
#: each could take on a neighbour's flank.
_SHAPES = {
    "gaussian": ("gaussian", None),
    "lorentzian": ("lorentzian", None),
    "voigt": ("voigt", None),
    "pseudo-voigt": ("pseudo_voigt", "fraction"),
    "tailed": ("tailed_gaussian", "tail"),
    "fronting": ("tailed_gaussian", "tail"),
    "skewed": ("skewed_gaussian", "asymmetry"),
}
SHAPES = tuple(_SHAPES)
#: A Voigt line is left to the pseudo-Voigt, which costs less and is within 1% of it.
_TRIED = ("lorentzian", "pseudo-voigt", "tailed", "fronting", "skewed")
_PEAKS = Lines("peaks", ("centre", "fwhm"), resolved_in="x")
_OPTIONS = "try --shape, --background, --sign both, or a --range about fewer peaks"
# A step may be as high as a peak that is this many times narrower than the span.
_STEEPEST = 20
MOST_DEGREE = 6
#: Of the background: the usual one, and that which is tried as a cause.
DEGREES = 2, 4
SIGNS = ("auto", "up", "down", "both")
# Speed: residuals skewed by this much, and by this many errors, leave one sign to try.
_SKEWED, _SKEW_ERRORS = 1.0, 4.0
_DIPS = "The peaks point down, so their areas are negative. --sign sets another."


def design(
    source: Spec,
    most: int,
    shape: str | None = None,
    background: int | None = None,
    noise: str = "auto",
    sign: str = "auto",
    step: bool | None = None,
) -> Spec:
    is_open, background = background is None, DEGREES[0] if background is None else background
    if not 0 <= background <= MOST_DEGREE:
        raise MarglikError(f"--background must be from 0 to {MOST_DEGREE}, not {background}.")
    if step and shape == "voigt":
        raise MarglikError("--step needs another shape than voigt, such as pseudo-voigt.")
    chosen = choose_noise(source, noise)
    require_points(data := load_data(chosen.source), 10 + background)
    highest = DEGREES[1] if is_open else background
    base = _background(data, highest, chosen.is_positive, float(np.ptp(extent(data))))
    usual = {"shape": shape or SHAPES[0], "step": "fitted" if step else "none"}
    usual["background"] = str(background)
    variants = tried_if(shape is None, *(Variant("shape", each) for each in _TRIED))
    variants += tried_if(step is None and shape != "voigt", Variant("step", "fitted", "step"))
    variants += tried_if(is_open, Variant("background", str(highest), "quartic background"))

    def name_of(levels: Mapping[str, str]) -> str:
        own = [levels[factor] for factor in ("shape", "step") if levels[factor] != usual[factor]]
        return "_".join(["peak", *own]).replace("-", "_").replace("fitted", "on_step")

    def curve(count: int, levels: Mapping[str, str]) -> str | None:
        if count == 1 and levels["shape"] == "skewed" != shape:  # it is a tailed or fronting one
            return None
        terms = list(base)[: int(levels["background"]) + 1]
        common = [_SHAPES[levels["shape"]][1], "step" if levels["step"] == "fitted" else None]
        shared = f", shared={json.dumps(names)}" if (names := [*filter(None, common)]) else ""
        return " + ".join([*terms, *[f"{name_of(levels)}.repeat({count}{shared})"] * bool(count)])

    def pointing(way: str) -> Family:
        every = [{"shape": a, "step": b} for a in SHAPES for b in ("none", "fitted")]
        tried = [each for each in every if each != {"shape": "voigt", "step": "fitted"}]
        spec = {
            "data": chosen.source,
            "notes": [*chosen.notes, _DIPS] if way == "down" != sign else chosen.notes,
            "curves": base | {name_of(each): _peak(data, background, way, each) for each in tried},
        }
        return Family(spec, _PEAKS, curve, usual, variants, _OPTIONS)

    ways = _likely_signs(data, background) if sign == "auto" else [sign]
    return study_of([pointing(way).with_noise(chosen, noise == "auto") for way in ways], most)


def _peak(data: Data, degree: int, way: str, levels: Mapping[str, str]) -> Spec:
    """The curve of one peak, on a background of this degree."""
    shape, (step, span) = levels["shape"], spacing(data)
    (kind, common), area = _SHAPES[shape], _largest_area(data, float(np.ptp(extent(data))), step)
    widths = ("gaussian_fwhm", "lorentzian_fwhm") if shape == "voigt" else ("fwhm",)
    # Either part of a Voigt line may be absent. A parabola mimics a line wider than half the span.
    narrowest = step / 3 if shape == "voigt" else 1.5 * step
    widest = max(span / 2 if degree > 1 else span, 3 * step)
    priors: Spec = {
        "area": prior("Uniform", 0 if way == "up" else -area, 0 if way == "down" else area),
        "centre": f"Uniform({float(data.x.min())!r}, {float(data.x.max())!r})",
        **dict.fromkeys(widths, prior("LogUniform", narrowest, widest)),
    }
    if common:
        priors[common] = {
            "tail": prior("LogUniform", step / 2, widest),
            "fraction": "Uniform(0, 1)",
            "asymmetry": "Uniform(-3, 3)",
        }[common]
    if shape == "fronting":
        priors["side"] = -1
    if levels["step"] == "fitted":
        priors["step"] = prior("Uniform", -_STEEPEST / span, _STEEPEST / span)
    return {"type": kind, "priors": priors}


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

"""How many exponential decays, on a constant level?"""

from collections.abc import Mapping

import numpy as np

from marglik.studies.candidates import Family, Lines
from marglik.studies.noise_choice import choose_noise
from marglik.studies.outline import Outline
from marglik.studies.scaling import (
    extent,
    level_prior,
    prior,
    require_points,
)
from marglik.studies.shortlist import study_of
from marglik.studies.sources import Spec, load_data

# A rise that takes under this share of the fall to half height is an instrument's edge.
_SHARP = 0.5
_EDGE = (
    "The data start on a rising edge, which peaks at x = {:g} and which no sum of decays can "
    "follow. Start --range after it, or give `marglik lifetime` the instrument's --response."
)
_TAIL = (
    "The record has a rising edge, so only its tail from x = {:g} was fitted. --range sets "
    "another start, and `marglik lifetime --response` fits the whole."
)
_TURNS = (
    "The data turn at x = {:g}, so amplitudes may have either sign. If that is an instrument's "
    "rising edge, start --range after it."
)
_DECAYS = Lines("decays", ("rate",))
_OPTIONS = "try a --range without the first points or a drifting end"


def design(source: Spec, most: int, noise: str = "auto") -> Spec:
    is_ranged, chosen = "range" in source, choose_noise(source, noise)
    source, notes, warnings = chosen.source, [*chosen.notes], list[str]()
    require_points(data := load_data(source), 5)
    outline = Outline.of(data)
    if outline.peak is None and (dip := outline.flipped().peak) is not None:
        outline = outline.flipped() if _is_edge(outline.flipped(), dip) else outline
    if (top := outline.peak) is not None and _is_edge(outline, top):
        if is_ranged:
            warnings.append(_EDGE.format(outline.x[top]))
            outline = Outline.of(data)
        else:
            source = source | {"range": outline.tail(top)}
            notes.append(_TAIL.format(source["range"][0]))
            require_points(data := load_data(source), 5)
            outline, top = Outline.of(data), None
    (low, high), x = extent(data), np.unique(data.x)
    height, span = high - low, float(x[-1] - x[0])
    turn = outline.flipped().peak if top is None else top
    if turn is not None:
        # Terms that nearly cancel are each much larger than their sum.
        amplitudes = -10 * height, 10 * height
        notes += [_TURNS.format(outline.x[turn])] * (top is None or not _is_edge(outline, top))
    elif outline.trend < 0:
        amplitudes = -3 * height, 0
        notes.append("The data rise, so the amplitudes are negative.")
    else:
        amplitudes = 0, 3 * height
    # Amplitudes are taken at x = 0 if the data start near it, and else at their start.
    origin = 0.0 if 0 <= x[0] <= 0.1 * span and source is chosen.source else float(x[0])
    fastest = 2 / max(x[0] - origin, float(x[2] - x[0]))
    line = {
        "amplitude": prior("Uniform", *amplitudes),
        "rate": prior("LogUniform", 0.5 / span, fastest),
        "origin": origin,
    }
    spec = {
        "data": source,
        "notes": notes,
        "curves": {
            "level": {
                "type": "constant",
                "priors": {"level": level_prior(data, chosen.is_positive, 2)},
            },
            "line": {"type": "exponential", "priors": line},
        },
    }
    family = Family(spec, _DECAYS, _curve, {}, [], _OPTIONS, warnings)
    return study_of([family.with_noise(chosen, noise == "auto")], most)


def _curve(count: int, levels: Mapping[str, str]) -> str:
    return f"level + line.repeat({count})" if count else "level"


def _is_edge(outline: Outline, top: int) -> bool:
    """A sample's own rise starts at the first point, and is not much quicker than its fall."""
    start, peak = outline.rise(top, 0.1), outline.x[top]
    has_lead = start - outline.x[0] > peak - start
    is_steep = (outline.x[: top + 1] > start).sum() <= 3 and len(outline.x) > 30
    return bool(has_lead or (is_steep and peak - start < _SHARP * (outline.fall(top) - peak)))

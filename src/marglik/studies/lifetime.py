"""How many fluorescence lifetimes, with the instrument's response or in the tail alone?"""

import json
from collections.abc import Mapping
from dataclasses import replace
from functools import partial

import numpy as np

from marglik.common.errors import MarglikError
from marglik.curves.resolution import Resolution
from marglik.readers.counts import measured_range
from marglik.studies.candidates import Family, Lines, Variant, tried_if
from marglik.studies.noise_choice import NoiseChoice, choose_noise
from marglik.studies.outline import Outline
from marglik.studies.scaling import (
    extent,
    level_prior,
    prior,
    require_points,
    spacing,
)
from marglik.studies.shortlist import study_of
from marglik.studies.sources import (
    Spec,
    beside,
    converted,
    load_data,
    load_raw,
    share_unit,
    unit_in_file,
)

# The share of the decay's span that is fitted before its rise, to fix the background.
_LEAD = 0.05
# A response is background alone this many times its rise before its top, in at least so many bins.
_BEFORE, _FEWEST_DARK = 2, 5
_TAIL = (
    "With no --response this is a tail fit, from x = {:g}. Lifetimes as short as the response "
    "are lost, and amplitudes are those at that start."
)
_EDGE = "The range starts on the rising edge, before x = {:g}. Start it later, or give --response."
_OPTIONS = "measure the --response again, at the wavelength of the emission"
_SCATTER = Variant("scatter", "fitted", "scattered light")
_PULSES = Variant(
    "period",
    "fitted",
    "earlier pulses",
    advice="Earlier pulses seem to be still decaying, so their period was fitted. Give it with "
    "--period.",
)
# A record is taken to show at least the inverse of this share of a period that is not given.
_LONGEST_PERIOD = 4


def design(
    source: Spec,
    most: int,
    response: str | None = None,
    response_columns: list[int | str] | None = None,
    noise: str = "auto",
    period: float | None = None,
    scatter: bool | None = None,
) -> Spec:
    source, other = _with_response(source, response, response_columns)
    if not other and (scatter or period is not None):
        raise MarglikError("--period and --scatter need --response. A tail fit shows neither.")
    is_ranged, chosen = "range" in source, choose_noise(source, noise)
    if other and not is_ranged:
        chosen = _with_the_rise(chosen, _in_the_same_unit(source, other)[0])
    source, notes, warnings = chosen.source, [*chosen.notes], list[str]()
    require_points(data := load_data(source), 10)
    outline, (step, span) = Outline.of(data), spacing(data)
    top, width = outline.peak, 0.0
    _require_a_fall(outline)
    if other:
        other, more = _in_the_same_unit(source, other)
        other, dark = _without_dark_counts(other)
        shift, width = _shift(outline, other)
        notes += more + dark
        if top is not None and not is_ranged:
            start = outline.rise(top, 0.02)
            start -= _LEAD * (outline.x[-1] - start)
            source = source | {"range": [float(max(start, outline.x[0])), float(outline.x[-1])]}
    elif top is not None and is_ranged:
        warnings.append(_EDGE.format(outline.x[top]))
    elif top is not None:
        source = source | {"range": outline.tail(top)}
    require_points(data := load_data(source), 10)
    notes += [] if other else [_TAIL.format(data.x.min())]
    height = float(np.ptp(extent(data)))
    line = {
        # A lifetime shorter than the response reaches only a part of its amplitude.
        "amplitude": prior("Uniform", 0, (10 if other else 3) * height),
        "tau": prior("LogUniform", max(step / 2, width / 4), span),
        "shift": shift if other else float(data.x.min()),
    }
    if period is not None:
        line["period"] = _checked_period(period, span)
    light = {"scatter": prior("Uniform", 0, 3 * height * (width or step)), "shift": line["shift"]}
    curves = {
        "level": {
            "type": "constant",
            "priors": {"level": level_prior(data, chosen.is_positive, 0.1)},
        },
        "line": {"type": "lifetime", "priors": line},
    }
    if other:
        pulsed = line | {"period": _period_prior(source, other, step)}
        curves["pulsed_line"] = {"type": "lifetime", "priors": pulsed}
        curves["light"] = {"type": "scattered_light", "priors": light}
    spec = {
        "data": source,
        "response": other,
        "notes": [*notes, "Shares and mean_tau are by intensity, which is amplitude times tau."],
        "derived": ["lifetimes"],
        "labels": {"x": "Time", "y": "Counts" if chosen.kind == "poisson" else "Intensity"},
        "curves": curves,
    }
    usual = {"scatter": "fitted" if scatter else "none", "period": "none"}
    variants = tried_if(bool(other) and scatter is None, _SCATTER)
    variants += tried_if(bool(other) and period is None, _PULSES)
    curve = partial(_curve, isinstance(line["shift"], str))
    lines = Lines("lifetimes", ("tau",), finest=width / 2)
    family = Family(spec, lines, curve, usual, variants, _OPTIONS, warnings)
    family = family if period is None else replace(family, given="--period")
    return study_of([family.with_noise(chosen, noise == "auto")], most)


def _curve(is_shifted: bool, count: int, levels: Mapping[str, str]) -> str:
    base = "level + light" if levels["scatter"] == "fitted" else "level"
    line = "pulsed_line" if levels["period"] == "fitted" else "line"
    names = ["shift"] * is_shifted + ["period"] * (line != "line")
    shared = f", shared={json.dumps(names)}" if names else ""
    text = f"{base} + {line}.repeat({count}{shared})" if count else base
    return f'({text}).share("shift")' if count and is_shifted and "light" in base else text


def _period_prior(source: Spec, response: Spec, step: float) -> str:
    """Each record lies within one period."""
    span = max(float(np.ptp(x[np.isfinite(x)])) for x in (load_raw(source).x, load_raw(response).x))
    return f"LogUniform({span + step / 2:.6g}, {_LONGEST_PERIOD * span:.3g})"


def _checked_period(period: float, span: float) -> float:
    if not span <= period < np.inf:
        raise MarglikError(
            f"The data span {span:g}, so the period cannot be {period:g}. Give it in the unit of "
            "x, and choose one period with --range."
        )
    return period


def _with_the_rise(chosen: NoiseChoice, response: Spec) -> NoiseChoice:
    """Empty bins that end before the response's top are dark, and no padding to keep away from."""
    if "range" not in chosen.source:
        return chosen
    raw, pulse = load_raw(chosen.source), load_raw(response)
    first, (low, high) = float(raw.x[raw.y > 0].min()), chosen.source["range"]
    if not first < min(low, pulse.x[np.nanargmax(pulse.y)]):
        return chosen
    notes = [each for each in chosen.notes if "padded" not in each or high < raw.x.max()]
    return replace(chosen, source=chosen.source | {"range": [first, high]}, notes=notes)


def _require_a_fall(outline: Outline) -> None:
    top = outline.peak
    if top is None and outline.flipped().peak is not None and outline.trend < 0:
        raise MarglikError("The pulse points down. Negate y, or use `marglik decay`.")
    if top is not None and outline.tail(top)[0] == outline.x[-1]:
        raise MarglikError(
            "The record rises slowly and has no tail. If time runs backwards in it, as in reversed "
            "start-stop mode, negate x."
        )


def _with_response(
    source: Spec, file: str | None, columns: list[int | str] | None
) -> tuple[Spec, Spec | None]:
    if not (file or columns):
        return source, None
    other = beside(source, file or source["file"]) | ({"columns": columns} if columns else {})
    try:
        is_same = np.array_equal(load_raw(other).y, load_raw(source).y)
    except MarglikError as error:
        load_raw(source)
        raise MarglikError(str(error).replace("--columns", "--response-columns")) from None
    if is_same:
        raise MarglikError(
            "The response is the same curve as the data. Name each one's columns, with --columns "
            "and --response-columns."
        )
    return share_unit(source, other)


def _in_the_same_unit(source: Spec, response: Spec) -> tuple[Spec, list[str]]:
    unit = unit_in_file(source)
    return converted(response, unit) if unit else (response, [])


def _without_dark_counts(source: Spec) -> tuple[Spec, list[str]]:
    """What a response holds before it rises is no part of it, and would pass for a background."""
    raw = load_raw(source)
    ends = measured_range(raw, raw.y) if (raw.y > 0).any() else None
    outline = Outline.of(
        load_data({"errors": "none", **source} | ({"range": ends} if ends else {}))
    )
    top = int(outline.y.argmax())
    start = outline.x[top] - _BEFORE * (outline.x[top] - outline.rise(top, 0.02))
    before = raw.y[(raw.x >= outline.x[0]) & (raw.x < start)]
    if len(before) < _FEWEST_DARK or not (baseline := float(f"{np.nanmean(before):.4g}")) > 0:
        return source, []
    note = f"The response's own background, {baseline:g} before its rise, was subtracted."
    return source | {"baseline": baseline, "range": [float(start), float(outline.x[-1])]}, [note]


def _shift(outline: Outline, source: Spec) -> tuple[str | float, float]:
    """A prior from no shift to that between the two rises, and the response's width."""
    data = load_data({"errors": "none", **source})
    response, top = Outline.of(data), outline.peak
    width = Resolution.of(data).width
    own = response.rise(int(response.y.argmax()), 0.5)
    if (
        not outline.x[0] - np.ptp(outline.x) <= own <= outline.x[-1]
        or width > np.ptp(outline.x) / 2
    ):
        raise MarglikError(
            f"The response rises at {own:g} and is {width:.3g} wide, but the data run from "
            f"{outline.x[0]:g} to {outline.x[-1]:g}. If their units differ, give --x-unit."
        )
    if top is None:  # without the rise, a shift only scales the amplitudes
        return 0.0, width
    gap = outline.rise(top, 0.5) - own
    return prior("Uniform", min(gap, 0) - width, max(gap, 0) + width), width

"""A muon asymmetry from the counts of the forward and backward detectors."""

import re
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from marglik.common.arrays import Array
from marglik.common.errors import MarglikError, require_positive
from marglik.common.remarks import Note
from marglik.common.units import factor, is_time, unit_of
from marglik.readers import pick
from marglik.readers.raw import Raw

# Correctness: with fewer counts than this in a bin, the asymmetry's error is not Gaussian.
_FEWEST_COUNTS = 50
# Bins whose counts are averaged to judge that.
_POOLED = 9
# In µs.
_MUON_LIFETIME = 2.19698
# Correctness: the share of the bins before time zero that the prompt peak may reach, and the share
# of the last useful bin's counts from which a background matters.
_CLEAR, _FELT = 0.2, 0.2

Load = Callable[[Mapping[str, Any]], list[Raw]]


def asymmetry(source: Mapping[str, Any], load: Load) -> Raw:
    """(F − αB) / (F + αB), from the first good bin for as long as there are counts enough."""
    if "channel" in source or not {"forward", "backward"} <= source.keys():
        raise MarglikError(
            "An asymmetry needs both forward and backward detectors, and no channel."
        )
    require_positive("alpha", alpha := source.get("alpha", 1.0))
    ahead, behind = (_detectors(source, str(source[key]), load) for key in ("forward", "backward"))
    if both := {raw.label for raw in ahead} & {raw.label for raw in behind}:
        raise MarglikError(f"{min(both)} is named both forward and backward.")
    first = ahead[0]
    if any(not np.array_equal(raw.x, first.x) or (raw.y < 0).any() for raw in ahead + behind):
        raise MarglikError("The detectors must hold counts, at the same times.")
    counts = np.array([np.sum([raw.y for raw in each], axis=0) for each in (ahead, behind)])
    zero, start = _arrival(first, counts.sum(axis=0))
    zero = source.get("time_zero", zero)
    dark, said, warnings = _background(first, counts, zero, start, alpha)
    seen, (forward, backward) = counts.sum(axis=0), counts - dark[:, None]
    total = forward + backward
    # Under a background, fewer counts than were seen would give the same precision.
    worth = np.maximum(total, 0) ** 2 / np.maximum(seen, 1)
    pooled = np.convolve(np.pad(worth, _POOLED // 2, "edge"), np.ones(_POOLED) / _POOLED, "valid")
    kept = (first.x >= max(start, zero)) & (pooled >= _FEWEST_COUNTS) & (total > 0)
    if not kept.any():
        raise MarglikError(
            f"No bin has {_FEWEST_COUNTS} counts, as an asymmetry needs. Rebin them."
        )
    forward, backward, total = forward[kept], backward[kept], total[kept]
    # The binomial error at the overall share, since a bin's own share would bias its weight.
    share = forward.sum() / total.sum()
    slope = 2 * alpha / (share + alpha * (1 - share)) ** 2
    variance = share * (1 - share) * total + (1 - share) ** 2 * dark[0] + share**2 * dark[1]
    x, unit = first.x[kept] - zero, f" {unit_of(first.x_label)}".rstrip()
    text = (
        f"The asymmetry is of {len(ahead)} forward and {len(behind)} backward detectors, with "
        f"α = {alpha:g} and time zero at {zero:.4g}{unit}. It runs from {x.min():.4g} to "
        f"{x.max():.4g}{unit}, while bins have {_FEWEST_COUNTS} counts. {said}Dead time is not "
        "corrected."
    )
    return Raw(
        "asymmetry",
        x,
        (forward - alpha * backward) / (forward + alpha * backward),
        slope * np.sqrt(variance) / total,
        notes=(Note("reading", text),),
        warnings=warnings,
        x_label=first.x_label,
        y_label="Asymmetry",
    )


def _arrival(raw: Raw, total: Array) -> tuple[float, float]:
    """Time zero and the first good bin: the file's, or else from where the counts rise."""
    if np.isfinite(raw.first_good):
        return raw.time_zero, raw.first_good
    risen = int(np.argmax(total > np.nanmax(total) / 2))
    return float(raw.x[risen]) if risen else raw.time_zero, float(raw.x[np.nanargmax(total)])


def _background(
    raw: Raw, counts: Array, zero: float, start: float, alpha: float
) -> tuple[Array, str, tuple[str, ...]]:
    """The flat background of each group, what to say of it, and any warning."""
    before = counts[:, raw.x < zero - _CLEAR * (zero - raw.x.min())]
    if not np.isfinite(raw.first_good) and before.shape[1] >= _POOLED and before.any():
        dark = np.nanmean(before, axis=1)
        text = f"Backgrounds of {dark[0]:.4g} and {dark[1]:.4g} before time zero were subtracted. "
        return dark, text, ()
    unit, good = unit_of(raw.x_label), (raw.x >= start) & np.isfinite(counts).all(axis=0)
    times = (raw.x[good] - start) * (factor(unit, "µs") if is_time(unit) else 1.0)
    if good.sum() < 2 * _POOLED or not 2 * _MUON_LIFETIME < times.max() < 100 * _MUON_LIFETIME:
        return np.zeros(2), "", ()
    total, decay = np.array([1, alpha]) @ counts[:, good], np.exp(-times / _MUON_LIFETIME)
    errors = np.sqrt(np.convolve(np.pad(total, 4, "edge"), np.ones(9) / 9, "valid") + 1)
    (height, level), covariance = np.polyfit(decay, total, 1, w=1 / errors, cov=True)
    if level < max(5 * np.sqrt(covariance[1, 1]), _FELT * max(height * decay[-1], _FEWEST_COUNTS)):
        return np.zeros(2), "", ()
    warning = (
        f"The counts fall to a level of {level:.3g}, and not to 0. It was subtracted as if both "
        "groups had the same share, which if untrue mimics a slow relaxation. Keep the bins before "
        "time zero in the file, so that each group's own background shows."
    )
    return np.array([1, 1 / alpha]) * level / 2, "", (warning,)


def _detectors(source: Mapping[str, Any], text: str, load: Load) -> list[Raw]:
    """From numbers and ranges such as "1-16,33", or from the names of channels or columns."""
    found = []
    for word in (each.strip() for each in text.split(",")):
        if span := re.fullmatch(r"(\d{1,6})(?:\s*-\s*(\d{1,6}))?", word):
            found += _numbered(load(source), int(span[1]), int(span[2] or span[1]), source["file"])
        else:
            found.append(_named(source, word, load))
    return list({raw.label: raw for raw in found}.values())


def _numbered(curves: list[Raw], low: int, high: int, file: str) -> list[Raw]:
    """By the file's own numbers for its detectors, or else counted from 1."""
    own = [re.fullmatch(r".*=(\d+)", raw.label) for raw in curves]
    numbers = [int(each[1]) for each in own if each]
    by_number = dict(
        zip(
            numbers if len(numbers) == len(curves) else range(1, len(curves) + 1),
            curves,
            strict=True,
        )
    )
    if low > high or not set(range(low, high + 1)) <= by_number.keys():
        span = f"{low}-{high}" if high != low else low
        raise MarglikError(
            f"{file} has detectors {min(by_number)} to {max(by_number)}, not {span}."
        )
    return [by_number[number] for number in range(low, high + 1)]


def _named(source: Mapping[str, Any], name: str, load: Load) -> Raw:
    try:
        return pick(load(source), name, source["file"])
    except MarglikError:
        (raw, *_) = load({**source, "columns": [0, name]})
        return replace(raw, label=name)

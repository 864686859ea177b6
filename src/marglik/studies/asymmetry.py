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


def periods_in(source: Mapping[str, Any], load: Load) -> list[str]:
    """The names of a run's periods, if it has several. Each has an asymmetry of its own."""
    try:
        curves = load(source)
    except MarglikError:  # a table whose columns are only clear from the detectors' names
        return []
    return list(dict.fromkeys(raw.part for raw in curves if raw.part.startswith("period=")))


def _period(source: Mapping[str, Any], load: Load) -> str:
    """The one that `channel` names or gives the place of; empty for a run without periods."""
    names, channel = periods_in(source, load), source.get("channel")
    if not {"forward", "backward"} <= source.keys() or (channel is not None and not names):
        raise MarglikError(
            "An asymmetry needs both forward and backward detectors, and no channel."
        )
    if not names or channel in names:
        return channel or ""
    if isinstance(channel, int) and 0 <= channel < len(names):
        return names[channel]
    raise MarglikError(
        f"{source['file']} has {len(names)} periods. Choose one of {', '.join(names)} as the "
        "channel (--channel)."
    )


def asymmetry(source: Mapping[str, Any], load: Load) -> Raw:
    """(F − αB) / (F + αB), over the good bins for as long as there are counts enough."""
    period = _period(source, load)

    def own(table: Mapping[str, Any]) -> list[Raw]:
        return [raw for raw in load(table) if not period or raw.part == period]

    require_positive("alpha", alpha := source.get("alpha", 1.0))
    ahead, behind = (_detectors(source, str(source[key]), own) for key in ("forward", "backward"))
    if both := {raw.label for raw in ahead} & {raw.label for raw in behind}:
        raise MarglikError(f"{min(both)} is named both forward and backward.")
    first, apart = _timed_together(ahead + behind)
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
    good = (first.x >= max(start, zero)) & (first.x <= first.last_good)
    kept = good & (pooled >= _FEWEST_COUNTS) & (total > 0)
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
        f"The asymmetry is of {len(ahead)} forward and {len(behind)} backward detectors"
        f"{period and f' in {period}'}, with α = {alpha:g} and time zero at {zero:.4g}{unit}. It "
        f"runs from {x.min():.4g} to {x.max():.4g}{unit}, while bins are good and have "
        f"{_FEWEST_COUNTS} counts. {said}Dead time is not corrected."
    )
    return Raw(
        "asymmetry",
        x,
        (forward - alpha * backward) / (forward + alpha * backward),
        slope * np.sqrt(variance) / total,
        notes=(Note("reading", text),),
        warnings=warnings + apart,
        x_label=first.x_label,
        y_label="Asymmetry",
    )


def _timed_together(detectors: list[Raw]) -> tuple[Raw, tuple[str, ...]]:
    """The first, with their mean time zero and the bins that are good in all; and any warning."""
    zeros, first = [raw.time_zero for raw in detectors], detectors[0]
    warning = (
        f"The detectors' time zeros run from {min(zeros):.4g} to {max(zeros):.4g}. They were not "
        "aligned, which damps a fast oscillation."
    )
    together = replace(
        first,
        time_zero=float(np.mean(zeros)) if np.ptp(zeros) else zeros[0],
        first_good=max(raw.first_good for raw in detectors),
        last_good=min(raw.last_good for raw in detectors),
    )
    is_apart = len(first.x) > 1 and np.ptp(zeros) > np.median(np.diff(first.x))
    return together, (warning,) if is_apart else ()


def _arrival(raw: Raw, total: Array) -> tuple[float, float]:
    """Time zero and the first good bin: the file's, or else from where the counts rise."""
    if np.isfinite(raw.first_good):
        return raw.time_zero, raw.first_good
    risen = int(np.argmax(total > np.nanmax(total) / 2))
    zero = float(raw.x[risen]) if risen and not raw.time_zero else raw.time_zero
    return zero, float(raw.x[np.nanargmax(total)])


def _background(
    raw: Raw, counts: Array, zero: float, start: float, alpha: float
) -> tuple[Array, str, tuple[str, ...]]:
    """The flat background of each group, what to say of it, and any warning."""
    before = counts[:, raw.x < zero - _CLEAR * (zero - raw.x.min())]
    if not np.isfinite(raw.first_good) and before.shape[1] >= _POOLED and before.any():
        dark = np.nanmean(before, axis=1)
        text = f"Backgrounds of {dark[0]:.4g} and {dark[1]:.4g} before time zero were subtracted. "
        return dark, text, ()
    unit = unit_of(raw.x_label)
    good = (raw.x >= start) & (raw.x <= raw.last_good) & np.isfinite(counts).all(axis=0)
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
    if len(numbers) == len(curves) > len(set(numbers)):
        raise MarglikError(f"{file} holds several runs with the same detectors. Save them apart.")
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

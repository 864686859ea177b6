"""A muon asymmetry from the counts of the forward and backward detectors."""

import re
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from marglik.common.errors import MarglikError, require_positive
from marglik.common.remarks import Note
from marglik.readers import pick
from marglik.readers.raw import Raw

# Correctness: with fewer counts than this in a bin, the asymmetry's error is not Gaussian.
_FEWEST_COUNTS = 50
# Bins whose counts are averaged to judge that.
_POOLED = 9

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
    forward, backward = (np.sum([raw.y for raw in each], axis=0) for each in (ahead, behind))
    total = forward + backward
    pooled = np.convolve(np.pad(total, _POOLED // 2, "edge"), np.ones(_POOLED) / _POOLED, "valid")
    start = first.first_good if np.isfinite(first.first_good) else first.x[np.nanargmax(total)]
    kept = (first.x >= start) & (pooled >= _FEWEST_COUNTS) & (total > 0)
    if not kept.any():
        raise MarglikError(
            f"No bin has {_FEWEST_COUNTS} counts, as an asymmetry needs. Rebin them."
        )
    forward, backward, total = forward[kept], backward[kept], total[kept]
    # The binomial error at the overall share, since a bin's own share would bias its weight.
    share = forward.sum() / total.sum()
    slope = 2 * alpha / (share + alpha * (1 - share)) ** 2
    x = first.x[kept] - first.time_zero
    text = (
        f"The asymmetry is of {len(ahead)} forward and {len(behind)} backward detectors, with "
        f"α = {alpha:g} and time zero at {first.time_zero:.4g}. It runs from {x.min():.4g} to "
        f"{x.max():.4g}, while bins have {_FEWEST_COUNTS} counts. Dead time is not corrected."
    )
    return Raw(
        "asymmetry",
        x,
        (forward - alpha * backward) / (forward + alpha * backward),
        slope * np.sqrt(share * (1 - share) / total),
        notes=(Note("reading", text),),
        x_label=first.x_label,
        y_label="Asymmetry",
    )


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

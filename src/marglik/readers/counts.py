"""Recognising counts, also after they were scaled or corrected for dead time."""

from dataclasses import dataclass, replace

import numpy as np

from marglik.common.arrays import Array
from marglik.common.errors import MarglikError
from marglik.readers.raw import Raw

# Correctness: how far from a whole number a printed count may be: a little, and a share of itself.
_ROUNDING, _DIGITS = 0.03, 2e-4
# Correctness: only counts below this show whether they are whole, and so many of them must be.
_SMALL, _FEWEST, _MOST_MUST_FIT = 500, 8, 0.95
# Correctness: corrections such as dead time change the size of a count by less than this factor.
_LARGEST_CORRECTION = 2.0
# Correctness: the variance over the mean, as far as a curve's own bends let it be judged.
_DISPERSION = (0.4, 2.5)
# Correctness: in fewer points bends may hide the scatter, so the name "counts" is trusted.
_TOO_SHORT = 64
# Correctness: empty bins at an end, where this many counts were due, were not measured.
_DUE, _NEIGHBOURS = 20, 20


@dataclass(frozen=True)
class Counts:
    #: What one count adds to y in each bin.
    sizes: Array
    counts: Array
    how: str


def find_counts(raw: Raw, insist: bool = False) -> Counts | None:
    """With `insist` the user has said that they are counts, so only their size is in question."""
    known = np.isfinite(raw.x + raw.y) & (True if raw.sigma is None else ~(raw.sigma < 0))
    y = np.where(known, raw.y, np.nan)
    if raw.runs is not None or not (y[known] > 0).any() or (y[known] < 0).any():
        return None
    is_whole = bool((y[known] % 1 == 0).all())
    if raw.sigma is not None and (found := _by_errors(y, raw.sigma, is_whole)):
        return found
    if raw.sigma is not None and not insist:
        return None
    is_named = "count" in raw.y_label.lower()
    for size in dict.fromkeys([*[1.0] * is_whole, *_common_step(y[known])]):
        spread = dispersion(y[known] / size)
        is_short = known.sum() < _TOO_SHORT
        if _DISPERSION[0] < spread < _DISPERSION[1] or (size == 1 and is_named and is_short):
            how = "y is whole numbers" if size == 1 else f"y is whole numbers times {size:.4g}"
            return Counts(
                np.full(len(y), size), np.rint(y / size), f"{how} that scatter as counts do"
            )
    if insist and is_whole:
        return Counts(np.ones(len(y)), y, "as asked")
    if insist and raw.sigma is not None and (usable := known & (y > 0) & (raw.sigma > 0)).any():
        counts = np.where(
            usable, np.maximum(np.rint((y / np.where(usable, raw.sigma, 1)) ** 2), 1), 0 * y
        )
        return Counts(_sizes(y, counts), counts, "as asked, with their number from the errors")
    return None


def _fits(counts: Array) -> bool:
    small = counts[(counts > 0.5) & (counts < _SMALL)]
    if len(small) < _FEWEST or len(np.unique(np.rint(small))) < 2:
        return False
    return np.mean(np.abs(small - np.rint(small)) < _ROUNDING + _DIGITS * small) >= _MOST_MUST_FIT


def _by_errors(y: Array, sigma: Array, is_whole: bool) -> Counts | None:
    filled = (y > 0) & (sigma > 0)
    if not filled.any() or filled.sum() < _MOST_MUST_FIT * (y > 0).sum():
        return None
    y_filled, squares = y[filled], sigma[filled] ** 2
    if is_whole and np.percentile(np.abs(squares - y_filled) / np.sqrt(y_filled), 90) < 2.5:
        varies = np.ptp(squares) > 0 or np.ptp(y_filled) == 0
        return Counts(np.ones(len(y)), y, "the errors are √y") if varies else None
    faintest = np.median((squares / y_filled)[np.argsort(y_filled)[:_FEWEST]])
    # The errors were corrected with y; or left as they were; or only scaled.
    guesses = [
        guess
        for guess in (y_filled**2 / squares, squares, squares / faintest**2)
        if _fits(guess) and np.ptp(np.log(y_filled / guess)) < np.log(_LARGEST_CORRECTION)
    ]
    if not guesses:
        return None
    guess, counts = min(guesses, key=lambda each: np.abs(each - np.rint(each)).mean()), 0 * y
    counts[filled] = np.maximum(np.rint(guess), 1)
    sizes = _sizes(y, counts)
    span = " to ".join(dict.fromkeys(f"{each:.3g}" for each in (sizes.min(), sizes.max())))
    return Counts(sizes, counts, f"the errors show that y is counts times {span}")


def _sizes(y: Array, counts: Array) -> Array:
    """An empty bin takes its neighbours'."""
    filled = np.flatnonzero(counts > 0)
    return np.interp(np.arange(len(y)), filled, y[filled] / counts[filled])


def _common_step(y: Array) -> list[float]:
    """The step of which every value is a multiple, if the lowest show one."""
    levels = np.unique(y)
    if len(levels) < 3:
        return []
    gaps = np.diff(levels)
    step = np.median(gaps[gaps < 1.5 * gaps.min()])
    for level in levels[levels > 0]:  # each multiple gives the step more exactly for the next
        step = level / max(np.rint(level / step), 1) if level < _SMALL * step else step
    return [float(f"{step:.8g}")] if _fits(y / step) else []


def dispersion(counts: Array) -> float:
    """The variance over the mean, from second differences. Those across sharp peaks are dropped."""
    if len(counts) < _FEWEST:
        return np.nan
    bends = np.diff(2 * np.sqrt(counts + 3 / 8), 2) ** 2 / 6
    around = np.convolve(counts, np.ones(3), "valid")
    if (is_full := around > 9).sum() >= _FEWEST:  # where the root has a variance of 1
        return float(np.median(bends[is_full]) / 0.455)  # the median of χ² of one degree
    return float(np.mean(np.diff(counts) ** 2) / 2 / np.mean(counts))


def as_counted(raw: Raw) -> Raw:
    """With the errors from which the noise knows the size of a count, and none of them 0."""
    found = find_counts(raw, insist=True)
    if found is None:
        raise MarglikError(
            "Poisson noise needs counts, but y is not whole numbers of 0 or more, nor a multiple "
            "of such, and no errors show their scale. Use the counts as they were measured."
        )
    y = found.sizes * found.counts
    return replace(raw, y=y, sigma=found.sizes * np.sqrt(np.maximum(found.counts, 1)))


def measured_range(raw: Raw, counts: Array) -> list[float] | None:
    """The range of x without the empty bins with which a counter pads its record, if it has any."""
    filled = np.flatnonzero(counts > 0)
    first, last = filled[0], filled[-1]
    due = (
        first * np.median(counts[first : first + _NEIGHBOURS]),
        (len(counts) - 1 - last) * np.median(counts[max(last - _NEIGHBOURS, 0) : last + 1]),
    )
    if not max(due) > _DUE:
        return None
    # The bins next to the padding are only partly filled.
    margin = (last - first) // 200
    ends = (
        raw.x[first + margin if due[0] > _DUE else 0],
        raw.x[last - margin if due[1] > _DUE else -1],
    )
    return sorted(map(float, ends))

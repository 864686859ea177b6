"""What an ISIS muon file keeps beside its counts: the periods, and the timing of the pulse."""

from dataclasses import replace
from typing import Any

import numpy as np

from marglik.common.arrays import Array
from marglik.common.units import factor, is_time, known_unit, unit_of
from marglik.readers import hdf5
from marglik.readers.raw import Raw


def with_periods(spectra: list[Raw], signal: Any, axes: list[str]) -> list[Raw]:
    """The counts are by period, detector and time, unless their axes name another order."""
    if signal.ndim != 3:
        return spectra
    place = int(len(axes) == 3 and "period" in axes[1])
    if signal.shape[place] == 1:
        return spectra
    periods = _numbers(signal, "period_index", signal.shape[place])
    detectors = _numbers(signal, "spectrum_index", signal.shape[1 - place])
    found = []
    for raw, at in zip(spectra, np.ndindex(signal.shape[:2]), strict=True):
        period, name = f"period={periods[at[place]]}", f"spectrum_index={detectors[at[1 - place]]}"
        aliases = (*raw.aliases, raw.label, name)
        found.append(replace(raw, label=f"{period}, {name}", part=period, aliases=aliases))
    return found


def _numbers(signal: Any, name: str, count: int) -> list[int]:
    field = hdf5.member(signal.parent, name)
    if field is None or field.shape != (count,):
        return list(range(1, count + 1))
    return [int(each) for each in hdf5.numbers(field)]


def with_pulse(spectra: list[Raw], group: Any, signal: Any) -> list[Raw]:
    """With each detector's time zero, and its first and last good bins."""
    bins, count = spectra[0].x, len(spectra)
    zero, first, last = (
        _bins(group, signal, names, count)
        for names in (("time_zero_bin", "t0_bin"), ("first_good_bin",), ("last_good_bin",))
    )
    # ISIS counts bins from 1, so that the last is their number. Some other writers count from 0.
    origin = int(last is None or last.max() != len(bins) - 1)
    found = {}
    if (time := _time_zero(group, spectra[0], count)) is not None:
        found["time_zero"] = time
    elif zero is not None and zero.max() - origin < len(bins):
        found["time_zero"] = bins[np.maximum(zero - origin, 0)]
    if first is not None and first.max() < len(bins):
        found["first_good"] = bins[first]  # as in Mantid, so many bins are left out
    if last is not None and last.min() > (0 if first is None else first.max()):
        found["last_good"] = bins[np.minimum(last - origin, len(bins) - 1)]
    return [
        replace(raw, **{name: float(values[at]) for name, values in found.items()})  # type: ignore[arg-type]
        for at, raw in enumerate(spectra)
    ]


def _field(group: Any, name: str) -> Any:
    """The detector's, or else that beside the counts."""
    detector = f"instrument/{group.name.rsplit('/', 1)[-1]}"
    found = hdf5.member(group.parent, f"{detector}/{name}")
    return hdf5.member(group, name) if found is None else found


def _for_each(values: Array, count: int) -> Array:
    """One value may serve every detector, and one for each detector every period."""
    values = np.ravel(values)
    return np.resize(values if count % len(values) == 0 else values.max(), count)


def _bins(group: Any, signal: Any, names: tuple[str, ...], count: int) -> Array | None:
    field = _field(group, names[0])
    stored = signal.attrs.get(names[-1]) if field is None else field[...]
    if stored is None or not (values := np.asarray(stored, float)).size or not values.min() >= 0:
        return None
    return _for_each(values, count).astype(int)


def _time_zero(group: Any, raw: Raw, count: int) -> Array | None:
    """In the unit of the times. A value of 0 is one that was never filled in."""
    field = _field(group, "time_zero")
    values = np.zeros(1) if field is None else hdf5.numbers(field)
    if not (values.any() and np.isfinite(values).all()):
        return None
    own, unit = known_unit(hdf5.text(field, "units")) or "µs", unit_of(raw.x_label)
    values = values * (factor(own, unit) if is_time(unit) else 1.0)
    return _for_each(values if raw.x[0] >= 0 else 0 * values, count)  # or the times start from it

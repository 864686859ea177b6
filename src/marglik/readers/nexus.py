"""NeXus, and HDF5 like it: a signal with a row for each spectrum, its errors and its axes."""

import re
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from marglik.common.arrays import Array
from marglik.common.errors import MarglikError
from marglik.common.helper_process import isolated
from marglik.common.units import labelled, unit_of
from marglik.readers import hdf5
from marglik.readers.isis_muon import with_periods, with_pulse
from marglik.readers.momentum import as_q
from marglik.readers.nexus_extras import MANTID_AXES, with_elastic_q
from marglik.readers.raw import Layout, Raw

SIGNATURE = b"\x89HDF\r\n\x1a\n"
_SIGNALS = ("data", "values", "counts", "y")
_AXES = ("x", "axis1", "energy", "time", "raw_time", "time_of_flight")
_IS_ENERGY = re.compile(r"en|omega|time|(d|delta_?)?e$", re.IGNORECASE)
_IS_Q = re.compile(r"^\|?q(\b|[2²]|_?sq)|wavevector|momentum", re.IGNORECASE)

# A reading that takes longer has hung: the library loops on some damaged files.
_SECONDS, _BYTES_A_SECOND = 15, 10**5


def read(path: Path, layout: Layout) -> list[Raw]:
    seconds = _SECONDS + path.stat().st_size / _BYTES_A_SECOND
    lost = "it is damaged: the HDF5 library crashed or hung on it."
    return isolated(_spectra, path.absolute(), seconds=seconds, if_lost=lost)


def _spectra(path: Path) -> list[Raw]:
    import h5py

    with h5py.File(path, "r") as file:
        for groups in _candidates(file):
            if found := [raw for group in groups for raw in _Plottable(group).spectra()]:
                return found
    raise MarglikError(
        "it has no group with a signal (DATA, data, values or counts) and an axis (X, axis1, "
        "energy or time). Links to other files are not followed."
    )


def _candidates(file: Any) -> list[list[Any]]:
    """The NXdata groups with the default first; failing those, every group. Never a monitor."""
    default, seen = file["/"], []
    while default is not None and default not in seen and hdf5.text(default, "default"):
        seen.append(default)
        default = hdf5.member(default, hdf5.text(default, "default"))
    groups = hdf5.groups_in(file)
    monitors = tuple(f"{each.name}/" for each in groups if _kind(each) == "NXmonitor")
    others = [
        each
        for each in groups
        if not (f"{each.name}/".startswith(monitors) or "monitor" in each.name.lower())
    ]
    first = [default] if seen and hasattr(default, "keys") and _kind(default) != "NXentry" else []
    # An entry that is the default, but names no default itself, still comes first.
    others.sort(key=lambda each: default is None or not each.name.startswith(default.name))
    others = [each for each in others if each not in first]
    return [[*first, *(each for each in others if _kind(each) == "NXdata")], others]


def _kind(group: Any) -> str:
    return hdf5.text(group, "NX_class", "class")


def _names(item: Any, attribute: str) -> list[str]:
    listed = ":".join(hdf5.texts(item.attrs.get(attribute, "")))
    return [word.strip("[]'\" ") for word in re.split("[:,]", listed) if word]


class _Plottable:
    """One group's fields, by name."""

    def __init__(self, group: Any) -> None:
        self.group, self.fields = group, hdf5.datasets_in(group)
        marked = [name for name, each in self.fields.items() if _names(each, "signal") == ["1"]]
        declared = _names(group, "signal")
        if declared and declared[0] in list(group) and declared[0] not in self.fields:
            raise MarglikError(f"the signal of {group.name} is in another file, or is missing.")
        self.signal = self._first(*declared, *marked, *_SIGNALS)

    def _first(self, *names: str, among: Any = None) -> str | None:
        among = self.fields if among is None else among
        folded = {name.lower(): name for name in among} | {name: name for name in among}
        return next((folded[name] for name in names if name in folded), None)

    def _correction(self, name: str, kind: str, usual: float) -> Any:
        field = self._first(f"{name}_{kind}", *[kind] * (name == self.signal))
        stored = self.fields[field][...] if field else self.fields[name].attrs.get(kind, usual)
        return np.squeeze(np.asarray(stored, dtype=float))

    def _values(self, name: str) -> Array:
        """NXdata's rule: (stored + offset) × scaling factor."""
        moved = hdf5.numbers(self.fields[name]) + self._correction(name, "offset", 0.0)
        return moved * self._correction(name, "scaling_factor", 1.0)

    def _errors(self, signal: str, others: list[str]) -> Array | None:
        named = _names(self.fields[signal], "uncertainties")
        named += _names(self.group, f"{signal}_uncertainties") + _names(self.group, "uncertainties")
        usual = f"{signal}_errors", "errors", "error", "sigma", "e"
        if (name := self._first(*named, *usual, among=others)) is None:
            return None
        if (shape := self.fields[name].shape) != (wanted := self.fields[signal].shape):
            raise MarglikError(
                f"{self.fields[name].name} has shape {shape}, but the signal {wanted}."
            )
        own = self._correction(name, "scaling_factor", np.nan)
        scale = (
            np.abs(self._correction(signal, "scaling_factor", 1.0)) if np.isnan(own).all() else own
        )
        return hdf5.numbers(self.fields[name]) * scale

    def _label(self, name: str) -> str:
        field = self.fields[name]
        title, units = hdf5.text(field, "long_name", "caption"), hdf5.text(field, "units")
        units = hdf5.text(field, "label") if units == "Label" else units
        if units in MANTID_AXES:
            return MANTID_AXES[units]
        title = title if title not in ("", "n/a") else name
        return title if unit_of(title) or units == title else labelled(title, units)

    def spectra(self) -> list[Raw]:
        if self.signal is None or self.fields[self.signal].ndim not in (1, 2, 3):
            return []
        signal = self.fields[self.signal]
        axes = _names(self.group, "axes") or _names(signal, "axes")
        others = [name for name, each in self.fields.items() if name != self.signal and each.ndim]
        energies = [name for name in axes if _IS_ENERGY.match(name)]
        marked = [name for name in others if _names(self.fields[name], "axis") == ["1"]]
        axis = self._first(*energies, *axes[-1:], *_AXES, *marked, among=others)
        is_periods = axis == "raw_time"  # ISIS's muon counts: (period, detector, time)
        if axis is None or (signal.ndim == 3 and not (is_periods or signal.shape[0] == 1)):
            return []
        edges, y, sigma = (
            self._values(axis),
            self._values(self.signal),
            self._errors(self.signal, [name for name in others if name not in (axis, *axes)]),
        )
        y = y.reshape(-1, y.shape[-1])
        sigma = None if sigma is None else sigma.reshape(y.shape)
        place = _names(self.group, f"{axis}_indices") or [
            str(axes.index(axis)) if axis in axes else ""
        ]
        if signal.ndim == 2 and (place == ["0"] or edges.shape[-1] - y.shape[1] not in (0, 1)):
            y, sigma = y.T, None if sigma is None else sigma.T
        x = _centres(edges, y.shape[1])
        if x.shape[-1] != y.shape[1]:
            raise MarglikError(
                f"{self.fields[axis].name} has shape {edges.shape}, but the signal {signal.shape}."
            )
        labels = {"x_label": self._label(axis), "y_label": self._y_label(self.signal)}
        found = [
            Raw(f"spectrum {at}", own, y[at], None if sigma is None else sigma[at], **labels)  # type: ignore[arg-type]
            for at, own in enumerate(np.broadcast_to(x, y.shape))
        ]
        found = self._named(found, [name for name in others if name != axis], axes)
        if labels["x_label"] == MANTID_AXES["DeltaE"]:
            return with_elastic_q(found, self.group.parent)
        if is_periods:
            return with_pulse(with_periods(found, signal, axes), self.group, signal)
        return found

    def _y_label(self, name: str) -> str:
        """A signal's long name is often the sample's, so only its unit is trusted."""
        units = hdf5.text(self.fields[name], "units")
        return labelled(name, units if units.lower() != name.lower() else "")

    def _named(self, spectra: list[Raw], others: list[str], axes: list[str]) -> list[Raw]:
        """By the other axis, which may hold the edges of bins."""
        sizes = (len(spectra),), (len(spectra) + 1,)
        fitting = [name for name in others if self.fields[name].shape in sizes]
        name = self._first(*axes, "y", "q", "axis2", "spectrum_index", among=fitting)
        if name is None or self.fields[name].dtype.kind not in "fiu":
            return spectra
        values = _centres(self._values(name), len(spectra)).tolist()
        field = self.fields[name]
        words = name, hdf5.text(field, "long_name"), hdf5.text(field, "units")
        if any(map(_IS_Q.search, words)):
            return [
                raw.at_q(as_q(q, " ".join(words))) for raw, q in zip(spectra, values, strict=True)
            ]
        return [
            replace(raw, label=f"{name}={value:.6g}", aliases=(raw.label,))
            for raw, value in zip(spectra, values, strict=True)
        ]


def _centres(axis: Array, count: int) -> Array:
    return (axis[..., 1:] + axis[..., :-1]) / 2 if axis.shape[-1] == count + 1 else axis

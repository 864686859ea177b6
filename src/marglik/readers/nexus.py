"""NeXus-style HDF5: a signal with a row for each spectrum, its errors and its axes."""

from pathlib import Path
from typing import Any

import numpy as np

from marglik.common.arrays import Array
from marglik.common.errors import MarglikError
from marglik.readers.raw import Layout, Raw

SIGNATURE = b"\x89HDF\r\n\x1a\n"
MAX_VALUES = 100_000_000


def read(path: Path, layout: Layout) -> list[Raw]:
    import h5py

    with h5py.File(path, "r") as file:
        groups = [file]
        file.visititems(
            lambda _, item: groups.append(item) if isinstance(item, h5py.Group) else None
        )
        # Hard links alone: a file must not lead the reader to other files.
        members = [
            {
                name: group[name]
                for name in group
                if isinstance(group.get(name, getlink=True), h5py.HardLink)
                and isinstance(group[name], h5py.Dataset)
                and not (group[name].is_virtual or group[name].external)
            }
            for group in groups
        ]
        found = [
            spectrum
            for group, datasets in zip(groups, members, strict=True)
            if "monitor" not in group.name.lower()
            for spectrum in _spectra(group, datasets)
        ]
    if not found:
        raise MarglikError(
            "it has no group with a signal (DATA, data, values or counts) and an axis (X, axis1, "
            "energy or time)."
        )
    return found


def _words(value: Any) -> list[str]:
    texts = (
        v.decode(errors="replace") if isinstance(v, bytes) else str(v) for v in np.ravel(value)
    )
    return [word for text in texts for word in text.replace(",", ":").split(":")]


def _first(datasets: dict[str, Any], *names: str) -> Any:
    folded = {name.lower(): each for name, each in datasets.items()} | datasets
    return next((folded[name] for name in names if name in folded), None)


def _spectra(group: Any, datasets: dict[str, Any]) -> list[Raw]:
    marked = [
        name for name, each in datasets.items() if _words(each.attrs.get("signal", "")) == ["1"]
    ]
    named = _words(group.attrs.get("signal", ""))
    signal = _first(datasets, *named, *marked, "data", "values", "counts", "y")
    if signal is None or signal.ndim not in (1, 2):
        return []
    axes = _words(group.attrs.get("axes", signal.attrs.get("axes", "")))
    others = {name: each for name, each in datasets.items() if each != signal and each.ndim}
    energies = [name for name in axes if name.lower().startswith(("en", "omega", "time"))]
    axis = _first(others, *energies, *axes[-1:], "x", "axis1", "energy", "time")
    if axis is None:
        return []
    x, y = _values(axis), np.atleast_2d(_values(signal))
    errors = _first(
        others, signal.name.rsplit("/", 1)[-1] + "_errors", "errors", "error", "sigma", "e"
    )
    sigma = None if errors is None else np.atleast_2d(_values(errors))
    if sigma is not None and sigma.shape != y.shape:
        raise MarglikError(
            f"{errors.name} has shape {errors.shape}, but the signal {signal.shape}."
        )
    leads = len(axes) == 2 and axis.name.rsplit("/", 1)[-1] == axes[0]
    if leads or x.shape[-1] - y.shape[1] not in (0, 1):
        y, sigma = y.T, None if sigma is None else sigma.T
    if x.shape[-1] == y.shape[1] + 1:  # bin edges
        x = (x[..., 1:] + x[..., :-1]) / 2
    if x.shape[-1] != y.shape[1]:
        raise MarglikError(f"{axis.name} has shape {axis.shape}, but the signal {signal.shape}.")
    rest = {name: each for name, each in others.items() if each != axis and each.shape == (len(y),)}
    labels = _labels(_first(rest, *axes, "y", "q", "axis2"), len(y))
    x = np.broadcast_to(x, y.shape)
    return [
        Raw(label, x[at], y[at], None if sigma is None else sigma[at])
        for at, label in enumerate(labels)
    ]


def _values(dataset: Any) -> Array:
    if dataset.size > MAX_VALUES:
        raise MarglikError(f"{dataset.name} is past the limit of {MAX_VALUES:,} values.")
    values = dataset[...]
    # By way of its shortest decimal, so that a stored 0.4 is not 0.4000000059 and cropped away.
    exact = values.dtype == np.float32 and values.ndim == 1
    return (values.astype(str) if exact else values).astype(float)


def _labels(axis: Any, count: int) -> list[str]:
    if axis is None:
        return [f"spectrum {index}" for index in range(count)]
    title = " ".join(
        [axis.name, *_words(axis.attrs.get("long_name", "")), *_words(axis.attrs.get("units", ""))]
    ).lower()
    is_q = title.split()[0].endswith("/q") or "wavevector" in title or "momentum" in title
    return [
        f"{'Q' if is_q else axis.name.rsplit('/', 1)[-1]}={value:.6g}" for value in _values(axis)
    ]

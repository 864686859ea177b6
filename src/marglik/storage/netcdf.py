"""Posterior draws in the netCDF layout that ArviZ opens."""

import io
import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from marglik.common.arrays import Array
from marglik.common.errors import MarglikError
from marglik.common.files import atomic_path, file_stem
from marglik.methods.evidence import GROUPS, Evidence
from marglik.model.targets.abilities import Layout
from marglik.pymc_bridge.stack import axes_of, labels_of
from marglik.storage.fingerprint import digest

_OBSERVED = "observed_data"


def write_posterior(folder: Path, result: Evidence) -> dict[str, Any]:
    """Returns the file's name and the names within it. Named by content, it replaces no other."""
    import h5netcdf

    layout = result.layout.storable()
    groups = {field: getattr(result, field) for field in GROUPS if getattr(result, field)}
    groups |= {_OBSERVED: layout.observed} if layout.observed else {}
    name = f"{file_stem(result.method)}-{digest([groups, layout.dims, layout.coords])[:16]}.nc"
    entry: dict[str, Any] = {"file": name}
    # In memory, since HDF5 crashes the process if the disk fills while it writes.
    with h5netcdf.File(buffer := io.BytesIO(), "w") as file:
        for field, arrays in groups.items():
            group = GROUPS.get(field, field)
            entry[field] = _write_group(file.create_group(group), group, arrays, layout)
    with atomic_path(folder / name) as path:
        # A copy: Python 3.12.1 crashes when it collects an error that holds a view of a buffer.
        path.write_bytes(buffer.getvalue())
    entry["content"] = digest(_as_stored(groups))
    if layout.dims or layout.coords:
        entry["dims"] = layout.dims
        entry["coords"] = {dim: _labels_document(own) for dim, own in layout.coords.items()}
    return entry


def _as_stored(groups: Mapping[str, Mapping[str, Array]]) -> list[bytes]:
    """The numbers, as they are before writing and after reading."""
    arrays = (np.asarray(each) for group in groups.values() for each in group.values())
    return [each.astype("<f8").tobytes() for each in arrays if each.dtype.kind in "fiub"]


def _write_group(
    file: Any, group: str, arrays: Mapping[str, Array], layout: Layout
) -> dict[str, str]:
    stored: dict[str, str] = {}
    axes = {name: axes_of(layout, group, name, values) for name, values in arrays.items()}
    taken = {_safe(axis) for own in axes.values() for axis in own}
    for name, values in arrays.items():
        safe = _safe(name)
        while safe in taken or safe in stored.values():
            safe += "_"
        for axis, size in zip(axes[name], values.shape, strict=True):
            if _safe(axis) not in file.dimensions:
                file.dimensions[_safe(axis)] = size
                _write(file, _safe(axis), (_safe(axis),), labels_of(layout, axis, size))
        _write(file, safe, tuple(map(_safe, axes[name])), values)
        stored[name] = safe
    return stored


def _safe(name: str) -> str:
    return re.sub(r"[/\x00-\x1f]", "_", name)


def _write(file: Any, name: str, axes: tuple[str, ...], values: Array) -> None:
    import h5py

    if values.dtype.kind in "UMm":
        text = values.astype(str).astype(object)
        file.create_variable(name, axes, h5py.string_dtype())[...] = text
    elif values.dtype == bool:  # netCDF has no such type; xarray reads this attribute
        file.create_variable(name, axes, data=values.astype("i1")).attrs["dtype"] = "bool"
    else:
        file.create_variable(name, axes, data=values)


def _labels_document(labels: Array) -> list[Any]:
    """Its type and its values, with dates as whole numbers."""
    plain = labels.astype("i8") if labels.dtype.kind in "Mm" else labels
    return [labels.dtype.str, plain.tolist()]


def read_posterior(folder: Path, entry: Mapping[str, Any]) -> dict[str, Any]:
    import h5py

    path = folder / Path(entry["file"]).name
    try:
        with h5py.File(path, "r") as file:
            found: dict[str, Any] = {
                field: {name: _read(file[group][safe]) for name, safe in entry[field].items()}
                for field, group in (GROUPS | {_OBSERVED: _OBSERVED}).items()
                if field in entry
            }
    except Exception as error:  # HDF5 raises errors of many kinds, by where the damage lies
        raise MarglikError(f"The posterior {path} cannot be read: {error}") from None
    if "content" in entry and digest(_as_stored(found)) != entry["content"]:
        raise MarglikError(f"The posterior {path} is damaged: it is not what was saved.")
    dims = {name: tuple(own) for name, own in entry.get("dims", {}).items()}
    coords = {dim: np.array(own, kind) for dim, (kind, own) in entry.get("coords", {}).items()}
    layout = Layout(dims, coords, found.pop(_OBSERVED, {}))
    return found | {"layout": layout}


def _read(variable: Any) -> Array:
    return variable[...].astype(bool) if "dtype" in variable.attrs else variable[...]

"""Posterior draws in the netCDF layout that ArviZ opens."""

import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from marglik.common.arrays import Array
from marglik.common.errors import MarglikError
from marglik.common.files import atomic_path
from marglik.methods.evidence import Evidence
from marglik.storage.fingerprint import digest

_GROUPS = {"draws": "posterior", "sample_stats": "sample_stats"}


def write_posterior(folder: Path, result: Evidence) -> dict[str, Any]:
    """Returns the file's name and the names within it. Named by content, it replaces no other."""
    import h5netcdf

    groups = {field: getattr(result, field) for field in _GROUPS if getattr(result, field)}
    name = f"{result.method}-{digest(groups)[:16]}.nc"
    with atomic_path(folder / name) as path, h5netcdf.File(path, "w") as file:
        names = {f: _write_group(file.create_group(_GROUPS[f]), each) for f, each in groups.items()}
    return {"file": name, **names}


def _write_group(group: Any, arrays: Mapping[str, Array]) -> dict[str, str]:
    stored: dict[str, str] = {}
    for name, values in arrays.items():
        safe = re.sub(r"[/\x00-\x1f]", "_", name)
        while safe in ("chain", "draw", *stored.values()):
            safe += "_"
        axes = ("chain", "draw", *(f"{safe}_dim_{axis}" for axis in range(values.ndim - 2)))
        for axis, size in zip(axes, values.shape, strict=True):
            if axis not in group.dimensions:
                group.dimensions[axis] = size
                group.create_variable(axis, (axis,), data=np.arange(size))
        is_flag = values.dtype == bool  # netCDF has no such type; xarray reads this attribute
        variable = group.create_variable(
            safe, axes, data=values.astype("i1") if is_flag else values
        )
        if is_flag:
            variable.attrs["dtype"] = "bool"
        stored[name] = safe
    return stored


def read_posterior(folder: Path, entry: Mapping[str, Any]) -> dict[str, Any]:
    import h5py

    path = folder / Path(entry["file"]).name
    try:
        with h5py.File(path, "r") as file:
            return {
                field: {name: _read(file[group][safe]) for name, safe in entry[field].items()}
                for field, group in _GROUPS.items()
                if field in entry
            }
    except (OSError, KeyError) as error:
        raise MarglikError(f"The posterior {path} cannot be read: {error}") from None


def _read(variable: Any) -> Array:
    return variable[...].astype(bool) if "dtype" in variable.attrs else variable[...]

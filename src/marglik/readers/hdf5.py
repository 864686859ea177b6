"""Looking into an HDF5 file without being led to any other."""

import posixpath
from typing import Any

import numpy as np

from marglik.common.arrays import Array
from marglik.common.errors import MarglikError

MAX_VALUES = 100_000_000
_MOST_LINKS = 16


def member(group: Any, path: str, links: int = 0) -> Any:
    """The group or dataset there, by way of hard and soft links; None if it is in another file."""
    import h5py

    here = group.file["/"] if path.startswith("/") else group
    for name in filter(None, posixpath.normpath(path).split("/")):
        link = here.get(name, getlink=True) if isinstance(here, h5py.Group) else None
        if isinstance(link, h5py.HardLink):
            here = here[name]
        elif isinstance(link, h5py.SoftLink) and links < _MOST_LINKS:
            here = member(here, link.path, links + 1)
        else:
            return None
    is_elsewhere = isinstance(here, h5py.Dataset) and (here.is_virtual or here.external)
    return None if is_elsewhere else here


def datasets_in(group: Any) -> dict[str, Any]:
    import h5py

    found = {name: member(group, name) for name in group}
    return {name: each for name, each in found.items() if isinstance(each, h5py.Dataset)}


def groups_in(file: Any) -> list[Any]:
    import h5py

    found = [file["/"]]
    file.visititems(lambda _, item: found.append(item) if isinstance(item, h5py.Group) else None)
    return found


def texts(value: Any) -> list[str]:
    return [v.decode(errors="replace") if isinstance(v, bytes) else str(v) for v in np.ravel(value)]


def text(item: Any, *attributes: str) -> str:
    """The first of these attributes that it has."""
    found = (" ".join(texts(item.attrs[name])).strip() for name in attributes if name in item.attrs)
    return next(found, "")


def numbers(dataset: Any) -> Array:
    if dataset.size > MAX_VALUES:
        raise MarglikError(f"{dataset.name} is past the limit of {MAX_VALUES:,} values.")
    values = np.asarray(dataset[...])
    # By way of its shortest decimal, so that a stored 0.4 is not 0.4000000059 and cropped away.
    exact = values.dtype == np.float32 and values.ndim == 1
    return (values.astype(str) if exact else values).astype(float)

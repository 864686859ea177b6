"""NumPy's .npy arrays."""

from pathlib import Path

import numpy as np

from marglik.common.errors import MarglikError
from marglik.model.data import MAX_POINTS
from marglik.readers.grid import Block
from marglik.readers.raw import Layout, Raw
from marglik.readers.table import from_block

SIGNATURE = b"\x93NUMPY"


def block(path: Path) -> Block:
    # Mapping checks the declared shape against the file's size before anything is allocated.
    array = np.load(path, mmap_mode="r", allow_pickle=False)
    if max(array.shape, default=0) > MAX_POINTS:
        raise MarglikError(f"its shape {array.shape} is past the limit of {MAX_POINTS:,} points.")
    names = list(array.dtype.names or ())
    numbers = np.column_stack([array[name] for name in names]) if names else array
    if numbers.dtype.kind not in "fiu" or numbers.ndim != 2 or min(numbers.shape) < 2:
        raise MarglikError(
            f"it holds {numbers.dtype} values of shape {numbers.shape}, not a table of numbers."
        )
    places = list(range(numbers.shape[1]))
    return Block(np.array(numbers, dtype=float), [names] if names else [], places, [])


def read(path: Path, layout: Layout) -> list[Raw]:
    return from_block(block(path), layout)

"""Each limit that docs/files.md states, tried just past it under a cap on memory and time.

Run by itself, it sets the cap on its own process and prints the seconds that each refusal took.
"""

import json
import tempfile
import time
import zipfile
from pathlib import Path

import numpy as np

import marglik as ml
from marglik.studies.expressions import parse_model
from marglik.studies.files import read_study
from marglik.studies.formula import formula_curve

MOST_BYTES, MOST_SECONDS = 2**30, 10
UNIT = ml.Uniform(0, 1)


def _sparse(file, start, size):
    with file.open("wb") as opened:
        opened.write(start)
        opened.truncate(size + 1)
    return file


def _text(file, content):
    file.write_bytes(content)
    return file


def _workbook(file):
    with zipfile.ZipFile(file, "w") as archive:
        archive.writestr("xl/workbook.xml", b"")
        archive.filelist[0].file_size = 2**29 + 1  # as its directory claims
    return file


def _array(file):
    np.lib.format.open_memmap(file, "w+", float, (2_000_001, 3))
    return file


def _signal(file):
    import h5py

    with h5py.File(file, "w") as opened:
        opened["x"] = np.arange(1000.0)
        opened.create_dataset("data", (100_001, 1000), float)
    return file


def _covariance(_):
    return ml.Data(np.arange(10_001), np.ones(10_001), cov=np.broadcast_to(1.0, (10_001,) * 2))


def _runs(_):
    return ml.Data.from_runs(
        np.arange(2501), np.random.default_rng(0).random((3, 2501)), correlated=True
    )


def _subsets(_):
    design = np.column_stack([np.ones(40), np.random.default_rng(0).random((40, 25))])
    return ml.search_subsets(design, ml.Data(np.arange(40), np.ones(40), 1.0))


def _map(_):
    model = ml.Model(lambda a, b, c: -a - b - c, a=UNIT, b=UNIT, c=UNIT)
    return ml.evidence_map(model, dict.fromkeys("ab", np.linspace(0, 1, 317)))


#: For each limit, a part of its refusal and a function of a file's path that goes past it.
CASES = {
    "text file": ("200 MB", lambda f: ml.read(_sparse(f, b"1,2\n", 200 * 2**20))),
    "binary file": ("2048 MB", lambda f: ml.read(_sparse(f, b"\x93NUMPY", 2**31))),
    "workbook": ("512 MB", lambda f: ml.read(_workbook(f))),
    "study file": ("20 MB", lambda f: read_study(_sparse(f, b"#", 20 * 2**20))),
    "rows": ("2,000,000", lambda f: ml.read(_text(f, b"x,y\n" + b"1.5,2.5\n" * 2_000_001))),
    "rows in UTF-16": (
        "2,000,000",
        lambda f: ml.read(_text(f, ("1;2\r" * 2_000_001).encode("utf-16"))),
    ),
    "columns": ("2,000,000", lambda f: ml.read(_text(f, (b"1," * 2_000_001 + b"1\n") * 2))),
    "array": ("2,000,000", lambda f: ml.read(_array(f))),
    "points": ("2,000,000", lambda _: ml.Data(np.ones(2_000_001), np.ones(2_000_001))),
    "HDF5 signal": ("100,000,000", lambda f: ml.read(_signal(f))),
    "covariance": ("10,000", _covariance),
    "shrinkage": ("2,500", _runs),
    "formula": ("2000", lambda _: formula_curve("x+" * 1000 + "1", {})),
    "nesting": ("100", lambda _: formula_curve("-" * 101 + "x", {})),
    "copies": ("50", lambda _: ml.curves.constant(UNIT).repeat(51)),
    "parameters": (
        "200",
        lambda _: parse_model("c.repeat(50).repeat(5)", {"c": ml.curves.constant(UNIT)}),
    ),
    "subsets": ("24", _subsets),
    "evidence map": ("100,000", _map),
}


def refusals():
    found = {}
    for name, (_, attempt) in CASES.items():
        with tempfile.TemporaryDirectory() as folder:
            began = time.process_time()
            try:
                attempt(Path(folder) / "input")
                said = "It was accepted."
            except Exception as error:
                said = f"{type(error).__name__}: {error}"
            found[name] = said, time.process_time() - began
    return found


if __name__ == "__main__":
    import resource

    resource.setrlimit(resource.RLIMIT_DATA, (MOST_BYTES, MOST_BYTES))
    resource.setrlimit(resource.RLIMIT_CPU, (6 * MOST_SECONDS,) * 2)
    print(json.dumps(refusals()))

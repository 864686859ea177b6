"""A model with a known evidence, and where the real data are."""

import os
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

import marglik as ml


@dataclass(frozen=True)
class Problem:
    name: str
    build: Callable[[], ml.Model]
    #: ln Z, or a function that works it out without marglik.
    answer: float | Callable[[], float]
    #: The uncertainty of the answer itself.
    slack: float = 0.0
    needs_data: bool = False

    @property
    def truth(self) -> float:
        return float(self.answer() if callable(self.answer) else self.answer)


def data_folder() -> Path | None:
    folder = os.environ.get("MARGLIK_DATA")
    return Path(folder) if folder and Path(folder).is_dir() else None


def data_file(name: str) -> Path:
    folder = data_folder()
    if folder is None:
        raise FileNotFoundError("Set MARGLIK_DATA to the folder of real data.")
    return folder / name

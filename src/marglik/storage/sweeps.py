"""A sweep's rows as versioned JSON."""

from collections.abc import Mapping
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

from marglik.common.errors import MarglikError
from marglik.common.files import write_text
from marglik.storage.saving import is_intact, json_path, number_from, read_document, sealed

FORMAT, FORMAT_VERSION, FILE_NAME = "marglik.sweep", 1, "sweep.json"
_NUMBERS = (
    *("log_z", "reference", "miss", "error", "calls"),
    *("reference_error", "log_b_miss", "seconds"),
)
_OTHERS = (
    *("model", "method", "repeat", "status", "wrong", "reference_method", "reference_status"),
    *("against", "same_choice", "kind", "seed", "data_seed", "reasons"),
)


@dataclass(frozen=True)
class SweepRecord:
    """All that a sweep holds."""

    #: Each setting's values.
    grid: Mapping[str, list[Any]]
    runs: list[dict[str, Any]]
    seed: int
    tolerance: float
    #: The settings of each method, by label, and the versions of the packages.
    methods: Mapping[str, Mapping[str, Any]]
    versions: Mapping[str, str]
    warnings: tuple[str, ...] = ()


def save_sweep(record: SweepRecord, path: Path) -> None:
    document = {"format": FORMAT, "format_version": FORMAT_VERSION, **asdict(record)}
    write_text(json_path(path, FILE_NAME), sealed(document))


def saved_sweep(path: Path) -> SweepRecord | None:
    """Return the sweep in a file or folder; None if that holds a comparison or anything else."""
    if path.is_dir() and (json_path(path).exists() or not (path / FILE_NAME).exists()):
        return None
    document = read_document(path := json_path(path, FILE_NAME)) if path.exists() else None
    if not isinstance(document, dict) or document.get("format") != FORMAT:
        return None
    if document.get("format_version") != FORMAT_VERSION:
        raise MarglikError(
            f"{path} has format version {document.get('format_version')}, and this release reads "
            f"up to {FORMAT_VERSION}. Upgrade marglik."
        )
    edited = f"{path.name} has been changed since it was saved, so its numbers may be wrong."
    try:
        grid = {name: list(values) for name, values in document["grid"].items()}
        runs = [_run(each, [*grid, *_OTHERS]) for each in document["runs"]]
        if not runs:
            raise ValueError("it has no runs")
        warnings = (*map(str, document["warnings"]), *[edited] * (not is_intact(document)))
        methods = {label: dict(each) for label, each in document["methods"].items()}
        seed, tolerance = int(document["seed"]), float(document["tolerance"])
        return SweepRecord(
            grid, runs, seed, tolerance, methods, dict(document["versions"]), warnings
        )
    except (KeyError, TypeError, ValueError, AttributeError, OverflowError) as error:
        raise MarglikError(f"{path} is damaged: {type(error).__name__} {error}.") from None


def _run(document: Mapping[str, Any], plain: list[str]) -> dict[str, Any]:
    if any(isinstance(document[key], list | dict) for key in plain):
        raise ValueError("a run holds a list in the place of one value")
    return dict(document) | {key: number_from(document[key]) + 0 for key in _NUMBERS}

"""From files and a kind of study to a study for each curve."""

import os
from collections.abc import Callable, Iterator, Sequence
from glob import glob
from pathlib import Path
from typing import Any

from marglik.api import distinct
from marglik.common.errors import MarglikError
from marglik.studies import decay, fcs, lifetime, muon, peaks, polynomial, qens
from marglik.studies.files import with_paths
from marglik.studies.shortlist import SEARCHED
from marglik.studies.sources import Spec, chosen_channels
from marglik.studies.study import Study

DESIGNS: dict[str, Callable[..., Spec]] = {
    "decay": decay.design,
    "qens": qens.design,
    "fcs": fcs.design,
    "lifetime": lifetime.design,
    "peaks": peaks.design,
    "muon": muon.design,
    "polynomial": polynomial.design,
}


def one_line_studies(
    kind: str, files: Sequence[str], reading: Spec, most: int, **options: Any
) -> list[Study]:
    """`reading` holds the options of a ``[data]`` table; its channel may be "all"."""
    files = expanded(files)
    found = [
        pair
        for file in files
        for pair in _of_file(kind, file, reading, most, options, len(files) == 1)
    ]
    short = len({Path(file).name for file in files}) == len(set(files))
    names = []
    for (file, label), _ in found:
        shown = Path(file).name if short else file
        names.append(f"{shown} {label}" if label and len(files) > 1 else label or shown)
    pairs = zip(distinct(names), found, strict=True)
    return [Study(name, spec, spec.pop(SEARCHED, {})) for name, (_, spec) in pairs]


def _of_file(
    kind: str, file: str, reading: Spec, most: int, options: Spec, is_alone: bool
) -> Iterator[tuple[tuple[str, str], Spec]]:
    """A file or curve that cannot be used gives a study that fails, so that the others go on."""
    source = {"file": file, **reading}
    sources = {"": source}
    try:
        chosen = chosen_channels(source)
        if source.get("channel") == "all":
            del source["channel"]
        if len(chosen) > 1:
            pairs = zip(distinct([label for label, _ in chosen]), chosen, strict=True)
            sources = {label: source | {"channel": at} for label, (_, at) in pairs}
    except MarglikError as error:
        yield (file, ""), {"failure": str(error)}
        return
    for label, source in sources.items():
        try:
            spec = DESIGNS[kind](source, most, **options)
            spec[SEARCHED] = spec.get(SEARCHED) if is_alone and len(sources) == 1 else None
            yield (
                (file, label),
                with_paths({key: value for key, value in spec.items() if value}, os.path.abspath),
            )
        except MarglikError as error:
            yield (file, label), {"failure": str(error)}


def expanded(patterns: Sequence[str]) -> list[str]:
    """With wildcards filled in, as the shell on Windows does not. One that fits nothing stays."""
    found = []
    for pattern in map(os.path.expanduser, patterns):
        found += [pattern] if os.path.lexists(pattern) else sorted(glob(pattern)) or [pattern]
    return found

"""From files and a kind of study to a study for each curve."""

import os
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any

from marglik.api import distinct
from marglik.common.errors import MarglikError
from marglik.studies import decay, fcs, polynomial, qens
from marglik.studies.files import with_paths
from marglik.studies.study import Spec, Study, load_curves, load_raw

DESIGNS: dict[str, Callable[..., Spec]] = {
    "decay": decay.design,
    "qens": qens.design,
    "fcs": fcs.design,
    "polynomial": polynomial.design,
}


def one_line_studies(
    kind: str, files: Sequence[str], reading: Spec, most: int, **options: Any
) -> list[Study]:
    """`reading` holds the options of a ``[data]`` table; its channel may be "all"."""
    found = [pair for file in files for pair in _of_file(kind, file, reading, most, options)]
    short = len({Path(file).name for file in files}) == len(set(files))
    names = []
    for (file, label), _ in found:
        shown = Path(file).name if short else file
        names.append(f"{shown} {label}" if label and len(files) > 1 else label or shown)
    return [Study(name, spec) for name, (_, spec) in zip(distinct(names), found, strict=True)]


def _of_file(
    kind: str, file: str, reading: Spec, most: int, options: Spec
) -> Iterator[tuple[tuple[str, str], Spec]]:
    """A file or curve that cannot be used gives a study that fails, so that the others go on."""
    source = {"file": file, **reading}
    sources = {"": source}
    try:
        if source.get("channel") == "all":
            del source["channel"]
            labels = distinct([raw.label for raw in load_curves(source)])
            if len(labels) > 1:
                sources = {label: source | {"channel": at} for at, label in enumerate(labels)}
    except MarglikError as error:
        yield (file, ""), {"failure": str(error)}
        return
    for label, source in sources.items():
        try:
            more = (
                {"resolution": _matching(source, options["resolution"])}
                if kind == "qens"
                else options
            )
            spec = DESIGNS[kind](source, most, **more)
            yield (
                (file, label),
                with_paths({key: value for key, value in spec.items() if value}, os.path.abspath),
            )
        except MarglikError as error:
            yield (file, label), {"failure": str(error)}


def _matching(source: Spec, file: str) -> Spec:
    """The resolution of a spectrum: the one at the same Q or place, or the only one."""
    resolution: Spec = {
        key: source[key] for key in ("range", "separator", "decimal", "encoding") if key in source
    }
    resolution = {"file": file, **resolution}
    theirs = [raw.label for raw in load_curves(resolution)]
    if len(theirs) == 1:
        return resolution
    label = load_raw(source).label
    if label not in theirs:
        raise MarglikError(
            f"{file} has {len(theirs)} spectra, and none is {label!r} as in the sample."
        )
    return resolution | {"channel": theirs.index(label)}

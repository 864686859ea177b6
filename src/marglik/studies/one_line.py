"""From files and a kind of study to a study for each curve."""

import os
from collections.abc import Callable, Sequence
from contextlib import chdir
from dataclasses import dataclass, field
from glob import glob
from pathlib import Path
from typing import Any

from marglik.api import distinct
from marglik.common.errors import MarglikError
from marglik.common.progress import listening
from marglik.running.parallel import Task, Workers, failure_reason
from marglik.running.progress_bar import ProgressBar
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


@dataclass(frozen=True)
class _Design(Task[Spec]):
    """The task of choosing one curve's models. One that is of no use gives a study that fails."""

    kind: str
    source: Spec
    most: int
    options: Spec
    #: Whether to hand on the models that were searched, which only a single study has room for.
    is_alone: bool
    #: The folder from which relative paths start. A worker may have been started in another.
    folder: str = field(default_factory=os.getcwd)

    def __call__(self) -> Spec:
        if "failure" in self.source:
            return self.source
        with chdir(self.folder):
            try:
                spec = DESIGNS[self.kind](self.source, self.most, **self.options)
            except MarglikError as error:
                return self.failed(str(error))
            except Exception as error:  # one bad spectrum must not lose the others
                if self.is_alone:
                    raise
                return self.failed(failure_reason(error))
            spec[SEARCHED] = self.is_alone and spec.get(SEARCHED)
            return with_paths({key: value for key, value in spec.items() if value}, os.path.abspath)

    def failed(self, reason: str) -> Spec:
        return {"failure": reason}


def one_line_studies(
    kind: str,
    files: Sequence[str],
    reading: Spec,
    most: int,
    workers: int | None = 1,
    progress: bool = False,
    **options: Any,
) -> list[Study]:
    """`reading` holds the options of a ``[data]`` table; its channel may be "all"."""
    files = expanded(files)
    found = [(file, *pair) for file in files for pair in _sources(file, reading).items()]
    short = len({Path(file).name for file in files}) == len(set(files))
    names = []
    for file, label, _ in found:
        shown = Path(file).name if short else file
        names.append(f"{shown} {label}" if label and len(files) > 1 else label or shown)
    tasks = [_Design(kind, source, most, options, len(found) == 1) for *_, source in found]
    if len(tasks) == 1:
        bar = ProgressBar(1, progress, "study", waits=True)
        with bar, listening(bar.status_file("choosing the models")):
            specs = [tasks[0]()]
    else:
        specs = Workers(workers).collect(tasks, len(tasks), progress, "choice of models")
    pairs = zip(distinct(names), specs, strict=True)
    return [Study(name, spec, spec.pop(SEARCHED, {})) for name, spec in pairs]


def _sources(file: str, reading: Spec) -> dict[str, Spec]:
    """By its label, each curve of a file that is to be taken; or the reason why there is none."""
    source = {"file": file, **reading}
    try:
        chosen = chosen_channels(source)
    except MarglikError as error:
        return {"": {"failure": str(error)}}
    if source.get("channel") == "all":
        del source["channel"]
    if len(chosen) < 2:
        return {"": source}
    pairs = zip(distinct([label for label, _ in chosen]), chosen, strict=True)
    return {label: source | {"channel": at} for label, (_, at) in pairs}


def expanded(patterns: Sequence[str]) -> list[str]:
    """With wildcards filled in, as the shell on Windows does not. One that fits nothing stays."""
    found = []
    for pattern in map(os.path.expanduser, patterns):
        found += [pattern] if os.path.lexists(pattern) else sorted(glob(pattern)) or [pattern]
    return found

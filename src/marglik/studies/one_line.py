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
from marglik.running.parallel import Task, Workers, failure_reason
from marglik.running.progress_bar import waiting
from marglik.studies import decay, fcs, lifetime, muon, peaks, polynomial, qens
from marglik.studies.alone import FITS, rough_fits
from marglik.studies.choices import KeptChoice
from marglik.studies.diffusion import USUAL_MOST_LINES, diffusion_study, require_spectra
from marglik.studies.files import with_paths
from marglik.studies.sharing import require_several, sharing_study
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
#: The keys of a source, and the options of a design, that name a file.
_FILES = ("file", "cov", "resolution", "response")


@dataclass(frozen=True)
class _Design(Task[Spec]):
    """The task of choosing one curve's models. One that is of no use gives a study that fails."""

    kind: str
    source: Spec
    most: int
    options: Spec
    #: Whether to hand on the models that were searched, which only a single study has room for.
    is_alone: bool
    #: Whether to add the rough fits from which a global fit starts.
    is_for_a_joint: bool = False
    #: Where the choice is kept, and read from if it was made before.
    out: Path | None = None
    #: The folder from which relative paths start. A worker may have been started in another.
    folder: str = field(default_factory=os.getcwd)

    def __call__(self) -> Spec:
        if "failure" in self.source:
            return self.source
        with chdir(self.folder):
            try:
                return self._kept_or_new()
            except MarglikError as error:
                return self.failed(str(error))
            except Exception as error:  # one bad spectrum must not lose the others
                if self.is_alone:
                    raise
                return self.failed(failure_reason(error))

    def kept(self) -> KeptChoice | None:
        if not self.out or "failure" in self.source:
            return None
        given = self.source | self.options
        files = [os.path.join(self.folder, given[key]) for key in _FILES if key in given]
        rest = {key: given[key] for key in sorted(given) if key not in _FILES}
        settings = self.kind, self.most, rest, [key in given for key in _FILES], self.is_for_a_joint
        return KeptChoice.of(self.out, settings, files)

    def _kept_or_new(self) -> Spec:
        kept = self.kept()
        if spec := kept and kept.read():
            return spec
        spec = DESIGNS[self.kind](self.source, self.most, **self.options)
        searched = spec.pop(SEARCHED, None) or {}
        spec = with_paths({key: value for key, value in spec.items() if value}, os.path.abspath)
        if self.is_for_a_joint:
            spec[FITS] = rough_fits(Study("", spec, searched))
        if kept:
            kept.write(spec)
        return spec | {SEARCHED: searched} if self.is_alone else spec

    def failed(self, reason: str) -> Spec:
        return {"failure": reason}


def one_line_studies(
    kind: str,
    files: Sequence[str],
    reading: Spec,
    most: int,
    workers: int | None = 1,
    progress: bool = False,
    out: Path | None = None,
    shared: Sequence[str] = (),
    is_global: bool = False,
    most_together: int = USUAL_MOST_LINES,
    **options: Any,
) -> list[Study]:
    """Return a study for each curve, or one of them all if anything is `shared` or `is_global`.

    `reading` holds the options of a ``[data]`` table; its channel may be "all". `most` limits
    the lines of a data set by itself, and `most_together` those of one that `is_global`.
    """
    sources, is_joint = _named_sources(files, reading), bool(shared) or is_global
    if is_global:
        require_spectra(sources)
    elif shared:
        require_several(sources)
    is_alone = len(sources) == 1
    tasks = [_Design(kind, e, most, options, is_alone, is_joint, out) for e in sources.values()]
    pairs = zip(sources, _chosen(tasks, workers, progress), strict=True)
    studies = [Study(name, spec, spec.pop(SEARCHED, {})) for name, spec in pairs]
    if is_global:
        return [diffusion_study(studies, most_together)]
    return [sharing_study(studies, shared)] if shared else studies


def _chosen(tasks: list[_Design], workers: int | None, progress: bool) -> list[Spec]:
    if len(tasks) == 1:
        with waiting("choosing the models", progress):
            return [tasks[0]()]
    # Workers are slow to start, so what is kept is read here.
    found = [kept and kept.read() for kept in (each.kept() for each in tasks)]
    missing = [task for task, spec in zip(tasks, found, strict=True) if not spec]
    made = iter(Workers(workers).collect(missing, len(missing), progress, "choice of models"))
    return [spec or next(made) for spec in found]


def _named_sources(patterns: Sequence[str], reading: Spec) -> dict[str, Spec]:
    files = expanded(patterns)
    found = [(file, *pair) for file in files for pair in _sources(file, reading).items()]
    short = len({Path(file).name for file in files}) == len(set(files))
    names = []
    for file, label, _ in found:
        shown = Path(file).name if short else file
        names.append(f"{shown} {label}" if label and len(files) > 1 else label or shown)
    return dict(zip(distinct(names), (source for *_, source in found), strict=True))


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

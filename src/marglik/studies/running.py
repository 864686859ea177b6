"""Running studies, and writing what ``--out`` asks for."""

import re
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

from marglik.api import distinct
from marglik.common.errors import MarglikError
from marglik.common.files import write_each, write_text
from marglik.report.batch import Batch, batch_report
from marglik.report.blocks import Table
from marglik.report.comparison import Comparison
from marglik.report.pages import comparison_page
from marglik.running.batch import Item, labels_of
from marglik.running.comparing import run_comparison
from marglik.running.inputs import given_methods
from marglik.running.parallel import Workers
from marglik.running.progress_bar import waiting
from marglik.running.registry import QUICK_METHODS
from marglik.studies.sources import TABLES
from marglik.studies.study import Study

#: Parameters that a table of many data sets shows.
_SHOWN_LINES, _SHOWN_DERIVED = re.compile(r"(fwhm|tau|tau_d|rate)(_\d+)?"), ("eisf", "mean_tau")
OUTPUTS = ("table.csv", "report.html", "comparison.json", "methods.txt")


def protect_inputs(studies: Sequence[Study], outputs: Sequence[Path]) -> None:
    tables = [each.get(name, {}) for study in studies for each in study.members for name in TABLES]
    inputs = {
        Path(table[key]).resolve() for table in tables for key in ("file", "cov") if key in table
    }
    for path in outputs:
        if path.resolve() in inputs:
            raise MarglikError(f"{path} holds data for this run, and would be written over.")


def run_studies(
    studies: Sequence[Study],
    methods: Any,
    seed: int,
    out: Path | None,
    workers: Workers,
    progress: bool,
) -> Comparison | Batch:
    """One study gives a comparison, and several a table. Many data sets get the quick methods."""
    if len(studies) == 1:
        (study,) = studies
        methods = QUICK_METHODS if methods is None and len(study.members) > 1 else methods
        with waiting("reading the study", progress):
            models = study.models()
        request = study.request(None if methods is None else given_methods(methods), seed, out)
        return Comparison(run_comparison(models, request, workers, progress))
    texts = [text for study in studies for text in study.spec.get("models", {}).values()]
    exact = all(text.startswith("regression(") for text in texts)
    chosen = given_methods(
        methods if methods is not None else ["linear"] if exact else QUICK_METHODS
    )
    names = distinct([study.name for study in studies])
    items = (
        Item(name, Study.models, study, study.request(chosen, seed, out))
        for name, study in zip(names, studies, strict=True)
    )
    rows = workers.collect(items, len(studies), progress, "data set")
    names = list(dict.fromkeys(name for row in rows for name in labels_of("value", row)))
    lines = sorted(name for name in names if _SHOWN_LINES.fullmatch(name))[:3]
    return Batch(rows, seed, (*lines, *(name for name in _SHOWN_DERIVED if name in names)))


def priors_table(studies: Sequence[Study]) -> Table:
    """The priors of many studies, each with the data sets that have it if not all do."""
    found: dict[tuple[str, str], dict[str, None]] = {}
    for study in studies:
        curves = study.spec.get("curves", {}).values()
        for name, prior in (pair for curve in curves for pair in curve.get("priors", {}).items()):
            found.setdefault((name, str(prior)), {})[study.name] = None
    order = list(dict.fromkeys(name for name, _ in found))
    rows = [
        [name, prior, "all" if len(names) == len(studies) else ", ".join(names)]
        for (name, prior), names in sorted(found.items(), key=lambda item: order.index(item[0][0]))
    ]
    return Table("Priors", ["parameter", "prior", "data"], rows)


def write_outputs(
    result: Comparison | Batch, studies: Sequence[Study], out: Path, command: str
) -> list[str]:
    """Returns a sentence on each that could not be written."""

    def page() -> str:
        if isinstance(result, Comparison):
            return comparison_page(result, command)
        return batch_report(result, command, (priors_table(studies),))

    def keep() -> None:
        if isinstance(result, Comparison):
            result.save(out / "comparison.json")
            return
        with suppress(OSError):  # that of an earlier run is not to be taken for this one's
            (out / "comparison.json").replace(out / "earlier-comparison.json")

    table, report = out / "table.csv", out / "report.html"
    writers = [lambda: result.to_csv(table), keep, lambda: write_text(report, page())]
    if isinstance(result, Comparison):
        writers.append(lambda: result.methods_text(out / "methods.txt"))
    return write_each(*writers)

"""The `marglik` command: arguments in, a call to the library, output out."""

import argparse
import os
import shlex
import sys
import tempfile
from collections.abc import Sequence
from contextlib import ExitStack
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

from marglik.cli.arguments import DESIGNING, QUICK_STUDIES, READING, parser
from marglik.cli.validating import run_validate
from marglik.common.errors import MarglikError
from marglik.common.files import make_folder, write_each, write_text
from marglik.common.provenance import as_seed
from marglik.common.spelling import printable
from marglik.model.declarations.curve import MAX_COPIES
from marglik.readers.public_data import fetch_data
from marglik.report import sections, text
from marglik.report.batch import Batch
from marglik.report.brief import brief
from marglik.report.comparison import Comparison
from marglik.report.presentable import blocks_of
from marglik.running.inputs import given_methods
from marglik.running.parallel import Workers, dask_client
from marglik.running.progress_bar import waiting
from marglik.running.registry import QUICK_METHODS
from marglik.running.single import as_budget
from marglik.storage.saving import FORMAT_VERSION, comparison_document, to_json
from marglik.studies import demo
from marglik.studies.files import read_study, write_study
from marglik.studies.one_line import one_line_studies
from marglik.studies.running import (
    OUTPUTS,
    priors_table,
    protect_inputs,
    run_studies,
    write_outputs,
)
from marglik.studies.sources import Spec
from marglik.studies.study import Study


def main(arguments: Sequence[str] | None = None) -> int:
    """Exit status 0 for a result, 1 if nothing could be computed, and 2 for bad input."""
    arguments = sys.argv[1:] if arguments is None else arguments
    options = parser().parse_args(arguments)
    try:
        with ExitStack() as stack:
            return _run(options, shlex.join(["marglik", *arguments]), stack)
    except MarglikError as error:
        print(printable(f"marglik: {text.one_line(str(error))}", sys.stderr), file=sys.stderr)
        return 2
    except KeyboardInterrupt:
        kept = " Finished results are kept; run it again to go on." if options.out else ""
        print(f"\nmarglik: interrupted.{kept}", file=sys.stderr)
        return 130
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 141


def _run(options: argparse.Namespace, command: str, stack: ExitStack) -> int:
    if options.command == "data":
        folders = {
            path.parent.parent
            for path in fetch_data(options.names or None, mirror=options.mirror).values()
        }
        print(printable(f"They are in {' and '.join(sorted(map(str, folders)))}."))
        return 0
    if options.command == "validate":
        return run_validate(options, _client(options, stack))
    return _run_study(options, command, stack)


def _client(options: argparse.Namespace, stack: ExitStack) -> Any:
    return stack.enter_context(dask_client(options.scheduler)) if options.scheduler else None


def _run_study(options: argparse.Namespace, command: str, stack: ExitStack) -> int:
    if options.write_study and Path(options.write_study).is_dir():
        raise MarglikError(
            f"--write-study needs a file's name, but {options.write_study} is a folder."
        )
    out = make_folder(options.out)
    studies, settings = _studies(options, out, stack)
    seed = as_seed(settings.get("seed", 1) if options.seed is None else options.seed)
    methods = settings.get("methods") if options.methods is None else options.methods
    settings = {"seed": seed}
    if methods is not None:
        settings["methods"] = [method.name for method in given_methods(methods)]
    given = {"tolerance": options.tolerance, "budget": as_budget(options.budget)}
    given = {key: value for key, value in given.items() if value is not None}
    studies = [replace(each, spec=each.spec | given) for each in studies]
    if len(studies) == 1 and "failure" in studies[0].spec:
        raise MarglikError(studies[0].spec["failure"])
    # The study that is being run is the user's own, and is never written over.
    kept = None if options.command == "compare" else out and out / "study.toml"
    outputs = [options.write_study, kept, *(out / name for name in OUTPUTS if out)]
    protect_inputs(studies, [Path(path) for path in outputs if path])
    paths = map(Path, filter(None, (options.write_study, kept)))
    failures = write_each(*(partial(write_study, path, studies, settings) for path in paths))
    client = _client(options, stack)
    result = run_studies(
        studies, methods, seed, out, Workers(options.workers, client), not options.quiet
    )
    try:
        print(
            _as_json(result) if options.json else _as_text(result, studies, options.full),
            flush=True,
        )
    finally:
        with waiting("writing the report", bool(out) and not options.quiet):
            failures += write_outputs(result, studies, out, command) if out else []
    if failures:
        raise MarglikError(" ".join(failures))
    if isinstance(result, Comparison):
        return int(result.best is None)
    return 0 if any(row["status"] != "failed" for row in result.rows) else 2


def _studies(
    options: argparse.Namespace, out: Path | None, stack: ExitStack
) -> tuple[list[Study], Spec]:
    if options.command == "compare":
        return read_study(Path(options.study))
    if options.command == "demo":
        beside = options.write_study and Path(options.write_study).parent
        file = (
            Path(out or beside or stack.enter_context(tempfile.TemporaryDirectory()))
            / "simulated_decays.csv"
        )
        write_text(file, demo.table(as_seed(1 if options.seed is None else options.seed)))
        (study,) = one_line_studies("decay", [str(file)], {}, 3, out=out)
        return [Study(study.name, study.spec | {"notes": [demo.TRUTH]})], {}
    least = 0 if options.command == "polynomial" else 1
    if not least <= options.max <= MAX_COPIES:
        raise MarglikError(f"--max must be from {least} to {MAX_COPIES}, not {options.max}.")
    given: dict[str, Any] = {
        key: value for key, value in vars(options).items() if value is not None
    }
    reading = {key: given[key] for key in READING if key in given}
    own = {key: given[key] for key in DESIGNING if key in given}
    own |= {"most_together": given["given_max"]} if "given_max" in given else {}
    settings = {"methods": QUICK_METHODS} if options.command in QUICK_STUDIES else {}
    own |= {"workers": options.workers, "progress": not options.quiet, "out": out}
    return one_line_studies(options.command, options.files, reading, options.max, **own), settings


def _as_json(result: Comparison | Batch) -> str:
    if isinstance(result, Comparison):
        return to_json(comparison_document(result), indent=1).rstrip()
    header = {"format": "marglik.table", "format_version": FORMAT_VERSION, "seed": result.seed}
    return to_json(header | {"rows": result.rows}, indent=1).rstrip()


def _priors_in_brief(result: Comparison) -> list[str]:
    rows = sections.priors_table(result).rows
    scaled = dict.fromkeys(row[0] for row in rows if row[1].startswith(sections.BY_DATA_SET))
    pairs = [*dict.fromkeys(f"{row[0]} {row[1]}" for row in rows if row[0] not in scaled)]
    pairs += [f"{', '.join(scaled)} {sections.BY_DATA_SET}"] * bool(scaled)
    return [f"Priors: {'; '.join(pairs)}."] if pairs else []


def _as_text(result: Comparison | Batch, studies: Sequence[Study], is_full: bool) -> str:
    if isinstance(result, Comparison) and not is_full:
        return text.render(brief(result, "--full", *_priors_in_brief(result)))
    priors = (
        sections.priors_table(result) if isinstance(result, Comparison) else priors_table(studies)
    )
    return text.render([priors, *blocks_of(result)] if priors.rows else blocks_of(result))

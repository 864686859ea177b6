"""`marglik validate`."""

import argparse
import os
import sys
from importlib import import_module
from typing import Any

from marglik.api import QUICK_METHODS, validate
from marglik.common.errors import MarglikError
from marglik.methods.custom import Custom
from marglik.methods.method import Method
from marglik.report import text
from marglik.report.blocks import Table, number
from marglik.running.validating import select
from marglik.storage.saving import FORMAT_VERSION, to_json


def run_validate(options: argparse.Namespace, executor: Any) -> int:
    problems = [*options.problems, *options.more] or None
    if options.list:
        print(_listing(problems))
        return 0
    words = QUICK_METHODS if options.methods is None else options.methods.split(",")
    given = {key: getattr(options, key) for key in ("seed", "tolerance", "out", "workers")}
    study = validate(
        [_method(word.strip()) for word in words],
        problems,
        options.seeds,
        executor=executor,
        progress=not options.quiet,
        **{key: value for key, value in given.items() if value is not None},
    )
    header = {"format": "marglik.validation", "format_version": FORMAT_VERSION, "seed": study.seed}
    print(to_json(header | {"runs": study.runs}, indent=1).rstrip() if options.json else study)
    return int(all(run["status"] == "failed" for run in study.runs))


def _method(word: str) -> Any:
    """A name, or MODULE:NAME for a function or method of the user's, as for an entry point."""
    module, colon, name = word.partition(":")
    if not colon:
        return word
    sys.path.append(os.getcwd())
    try:
        found = getattr(import_module(module.removesuffix(".py")), name)
    except Exception as error:
        raise MarglikError(f"{word} cannot be imported: {type(error).__name__}: {error}") from None
    return found if isinstance(found, Method) else Custom(found, name=name)


def _listing(words: list[str] | None) -> str:
    selection = select(words)
    rows = [
        [name, number(each.log_z, 3), ", ".join(each.tags)]
        for name, each in selection.problems.items()
    ]
    lacking = f"{len(selection.lacking)} more need public data, which `marglik data` fetches."
    header = ["problem", "ln Z", "tags"]
    return text.render([Table("Known answers", header, rows, lacking * bool(selection.lacking))])

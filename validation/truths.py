"""Work out every known answer afresh, with none of marglik's methods, and store them."""

import json
import sys
from pathlib import Path

from marglik.known_answers import catalogue
from marglik.readers.public_data import missing_files
from validation.pages import in_parallel, publish

#: For the scatter of the recomputed value itself.
MARGIN = 0.02


def recomputed(name):
    value = catalogue.entries()[name].recompute()
    print(name, value, file=sys.stderr, flush=True)
    return value


def main():
    entries, path = catalogue.entries(), Path(catalogue.__file__).with_name(catalogue.STORED)
    names = [name for name, each in entries.items() if not missing_files(each.files)]
    found = dict(zip(names, in_parallel(recomputed, names), strict=True))
    values = json.loads(path.read_text("utf-8"))["log_z"] | found
    stored = {name: values[name] for name in entries if entries[name].published is None}
    path.write_text(json.dumps({"streams": catalogue.streams(), "log_z": stored}, indent=1) + "\n")
    gaps = {name: found[name] - entries[name].published for name in names if name not in stored}
    beyond = [name for name, gap in gaps.items() if abs(gap) > entries[name].error + MARGIN]
    listed = "; ".join(f"{name} ({gap:+.2f})" for name, gap in gaps.items() if abs(gap) > 0.05)
    publish(
        "known-answers.md",
        "truths",
        f"Of the {len(gaps)} answers that come from elsewhere, `recompute` confirms "
        f"{len(gaps) - len(beyond)} within their errors. "
        f"It differs by over 0.05 on: {listed or 'none'}.",
    )
    return bool(beyond)

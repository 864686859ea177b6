"""`marglik qens --global` on the ten IRIS spectra, beside the same spectra one by one."""

import contextlib
import io
import json
import os
import time
from pathlib import Path

from marglik.cli import main as command
from validation.pages import machine, markdown, publish

FILES = "qens/irs26176_graphite002_red.nxs", "qens/irs26173_graphite_res.nxs"
#: The options of each pair of runs. With the first, every spectrum of the global fit has two lines.
CASES = (), ("--max", "1")


def timed(*arguments):
    """The CPU seconds of a command, and its result."""
    began = time.process_time()
    with contextlib.redirect_stdout(io.StringIO()) as printed:
        command([*map(str, arguments), "--workers", "1", "--json"])
    return time.process_time() - began, json.loads(printed.getvalue())


def row(sample, resolution, options):
    arguments = "qens", sample, "--resolution", resolution, *options
    alone, (together, found) = timed(*arguments)[0], timed(*arguments, "--global")
    print(found["conclusion"], *found["warnings"], sep="\n", flush=True)
    title = f"`{' '.join(options)}`" if options else "none"
    return [title, f"{alone:.0f}", f"{together:.0f}", f"{together / alone:.1f}", found["best"]]


def main():
    paths = [Path(os.environ.get("MARGLIK_DATA", "")) / each for each in FILES]
    if not all(each.is_file() for each in paths):
        print("MARGLIK_DATA does not hold the IRIS spectra, so their global fit is skipped.")
        return
    rows = [row(*paths, options) for options in CASES]
    table = markdown(["options", "one by one", "`--global`", "ratio", "most probable"], rows)
    publish("benchmarks.md", "diffusion", f"{table}\n\n{machine()}.")

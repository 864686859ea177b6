"""`marglik qens --global` on the ten IRIS spectra, beside the same spectra one by one."""

import contextlib
import io
import json
import os
import signal
import time
from pathlib import Path

from marglik.cli import main as command
from validation.pages import machine, markdown, publish

FILES = "qens/irs26176_graphite002_red.nxs", "qens/irs26173_graphite_res.nxs"
#: The options of each pair of runs. With the first, every spectrum of the global fit has two lines.
CASES = (), ("--max", "1")
#: The CPU seconds after which a global fit is stopped.
LIMIT = 400


def timed(*arguments, most=0.0):
    """The CPU seconds of a command and its result, which is None if it took the `most`."""
    began = time.process_time()
    signal.signal(signal.SIGPROF, signal.default_int_handler)
    signal.setitimer(signal.ITIMER_PROF, most)
    with contextlib.redirect_stdout(io.StringIO()) as printed:
        command([*map(str, arguments), "--workers", "1", "--json"])
    signal.setitimer(signal.ITIMER_PROF, 0)
    return time.process_time() - began, json.loads(printed.getvalue() or "null")


def cells(options, alone, together, best):
    title, over = f"`{' '.join(options)}`" if options else "none", "" if best else "over "
    ratio = f"{over}{together / alone:.1f}"
    return [title, f"{alone:.0f}", f"{over}{together:.0f}", ratio, best or "stopped"]


def row(sample, resolution, options):
    arguments = "qens", sample, "--resolution", resolution, *options
    alone = timed(*arguments)[0]
    together, found = timed(*arguments, "--global", most=LIMIT)
    return cells(options, alone, together if found else LIMIT, found and found["best"])


def main():
    paths = [Path(os.environ.get("MARGLIK_DATA", "")) / each for each in FILES]
    if not all(each.is_file() for each in paths):
        print("MARGLIK_DATA does not hold the IRIS spectra, so their global fit is skipped.")
        return
    rows = [row(*paths, options) for options in CASES]
    table = markdown(["options", "one by one", "`--global`", "ratio", "most probable"], rows)
    publish("benchmarks.md", "diffusion", f"{table}\n\n{machine()}.")

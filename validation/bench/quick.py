"""A checked evidence beside an unchecked one, and its growth with points and spectra."""

import compileall
import io
import json
import os
import subprocess
import sys
import tarfile
import tempfile
from pathlib import Path

import marglik
from marglik.readers.public_data import data_file
from validation.bench import scale
from validation.bench.speed import contend, goal_row, measure, start_up
from validation.pages import machine, markdown, publish

RELEASE, SPECTRA = "47dcac3", 1000
_QUICKBAYES = """
import sys
import numpy as np
from quickBayes.workflow.model_selection.muon_decay import muon_expdecay_main
x, y, e = np.loadtxt(sys.argv[1])
print(muon_expdecay_main({"x": x, "y": y, "e": e}, "flat", 0.16, 15, {}, {}))
"""


def beside_quickbayes(cache):
    rows = []
    for problem, slower in (("muon", 5), ("QENS", 10)):
        peer = contend("quickBayes", problem, 0, cache)[0]
        for name, factor in (("laplace", 1), ("importance", 1 / slower)):
            ours = contend(name, problem, 0, cache)[0]
            rows.append(goal_row(f"`{name}`, {problem}", ours, "quickBayes", peer, factor))
    return rows


def whole_process():
    compileall.compile_dir(Path(marglik.__file__).parent, quiet=1)  # as installing it does
    file = str(data_file("decay/muon_expdecay_2.npy"))
    options = "--range", "0.16", "15", "--methods", "laplace,importance"
    ours = start_up("-m", "marglik", "decay", file, *options)
    peer = start_up("-c", _QUICKBAYES, file)
    return goal_row("`marglik decay`, the process", ours, "a quickBayes script", peer, 1 / 2)


def beside_the_release():
    """Both run the same script, on one worker."""
    archive = subprocess.run(["git", "archive", RELEASE, "src"], capture_output=True)
    if archive.returncode:
        print(f"Commit {RELEASE} is not in this clone, so it is left out.")
        return []
    with (
        tempfile.TemporaryDirectory() as folder,
        tarfile.open(fileobj=io.BytesIO(archive.stdout)) as tar,
    ):
        tar.extractall(folder, filter="data")
        command = [sys.executable, "-m", "validation.bench.scale", "spectra", str(SPECTRA), "1"]
        settings = os.environ | {"PYTHONPATH": f"{folder}/src"}
        old = json.loads(subprocess.run(command, env=settings, capture_output=True).stdout)[0]
    ours = scale.measure("spectra", SPECTRA, 1)[0]
    return [goal_row(f"`compare_many`, {SPECTRA:,} spectra", ours, f"commit {RELEASE}", old, 4)]


def main():
    with tempfile.TemporaryDirectory() as cache:
        rows = beside_quickbayes(cache)
        few, many = (contend("importance", "points", n, cache)[0] for n in (1000, 100_000))
    rows.append(goal_row("`importance`, 100,000 points", many, "1,000 points", few, 1 / 10))
    ours, peer = (measure(name, "muon")[0] for name in ("nested", "dynesty"))
    rows += [goal_row("`nested`, muon", ours, "dynesty", peer, 15), whole_process()]
    rows += beside_the_release()
    header = ["ours", "seconds", "peer", "seconds", "times as fast", "goal", ""]
    publish("benchmarks.md", "quick", f"{machine()}.\n\n{markdown(header, rows)}")

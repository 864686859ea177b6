"""The cost of many points, `nested` beside dynesty, and a whole process beside a script."""

import compileall
import tempfile
from pathlib import Path

import marglik
from marglik.readers.public_data import data_file
from validation.bench.speed import beside_peers, contend, measure, peer_row, start_up
from validation.pages import publish

_QUICKBAYES = """
import sys
import numpy as np
from quickBayes.workflow.model_selection.muon_decay import muon_expdecay_main
x, y, e = np.loadtxt(sys.argv[1])
print(muon_expdecay_main({"x": x, "y": y, "e": e}, "flat", 0.16, 15, {}, {}))
"""


def whole_process():
    compileall.compile_dir(Path(marglik.__file__).parent, quiet=1)  # as installing it does
    file = str(data_file("decay/muon_expdecay_2.npy"))
    options = "--range", "0.16", "15", "--methods", "laplace,importance"
    ours = start_up("-m", "marglik", "decay", file, *options)
    peer = start_up("-c", _QUICKBAYES, file)
    return peer_row("`marglik decay`, the process", ours, "a quickBayes script", peer)


def main():
    with tempfile.TemporaryDirectory() as cache:
        few, many = (contend("importance", "points", n, cache)[0] for n in (1000, 100_000))
    rows = [peer_row("`importance`, 100,000 points", many, "1,000 points", few)]
    ours, peer = (measure(name, "muon")[0] for name in ("nested", "dynesty"))
    rows += [peer_row("`nested`, muon", ours, "dynesty", peer), whole_process()]
    publish("benchmarks.md", "quick", beside_peers(rows))

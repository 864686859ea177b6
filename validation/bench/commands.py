"""The CPU time of each one-line command by the quick pair, beside that of `marglik decay`."""

import compileall
import os
import resource
import subprocess
import sys
from pathlib import Path

import marglik
from marglik.readers.public_data import data_file, missing_files
from validation.pages import machine, markdown, publish

_SIMULATED = Path(__file__).parents[2] / "tests" / "fixtures" / "faults"
_QUICK_PAIR = "--methods laplace,importance --workers 1 --quiet"
_DECAY = "decay decay/muon_expdecay_2.npy"
#: A file in a folder is among the measured data, and any other is a simulated fixture.
COMMANDS = (
    "muon muon/EMU_67068_coadd_67108.txt",
    "muon muon/EMU00005989_v2.nxs --forward 1-32 --backward 33-64",
    "muon muon/HIFIgrouped_116891.txt",
    "decay muon/HIFI_160973_muon_count_full.txt",
    "peaks peaks/clean_Au_4f.csv",
    "peaks peaks/lactose_mM_3.csv",
    "peaks peaks/nacl01.dat",
    "lifetime lifetime/Atto550_DNA.txt --response lifetime/irf.txt",
    "peaks 01_one_reflection.xy",
    "peaks 02_one_tailing_peak.csv",
    "peaks 03_doublet_on_step.csv",
    "peaks 04_cosmic_spike.csv",
    "peaks 05_smoothed_noise.csv",
    "lifetime 06_one_lifetime_and_scatter.csv --response 06_response.csv",
    "lifetime 07_80MHz_4ns.csv --response 06_response.csv",
    "lifetime 08_sparse_decay.csv --response 08_sparse_response.csv",
    "muon 09_gaussian_damped.csv",
    "muon 10_stretched.csv",
    "muon 11_one_oscillation.csv",
    "qens 12_qens_10K.csv --resolution 12_resolution.csv",
    "fcs 13_blinking_protein.csv",
)


def cpu_seconds(command):
    """Return the CPU time of the whole process, imports included."""
    words = [str(data_file(word)) if "/" in word else word for word in command.split()]
    before = resource.getrusage(resource.RUSAGE_CHILDREN)
    done = subprocess.run(
        [sys.executable, "-m", "marglik", *words, *_QUICK_PAIR.split()],
        cwd=_SIMULATED,
        env=os.environ | {"OPENBLAS_NUM_THREADS": "1", "OMP_NUM_THREADS": "1"},
        capture_output=True,
        text=True,
    )
    if "Conclusion" not in done.stdout:
        raise SystemExit(f"marglik {command} failed:\n{done.stderr[-2000:]}")
    after = resource.getrusage(resource.RUSAGE_CHILDREN)
    return after.ru_utime + after.ru_stime - before.ru_utime - before.ru_stime


def row(command):
    """`marglik decay` runs just before each, since the machine's pace varies."""
    unit, taken = cpu_seconds(_DECAY), cpu_seconds(command)
    name, file, *_ = command.split()
    print(f"{command}: {taken:.1f} s", file=sys.stderr)
    return [f"`{name}`", Path(file).name, f"{taken:.1f}", f"{unit:.2f}", f"{taken / unit:.0f}"]


def main():
    compileall.compile_dir(Path(marglik.__file__).parent, quiet=1)  # as installing it does
    at_hand = [each for each in COMMANDS if not missing_files(w for w in each.split() if "/" in w)]
    header = ["command", "file", "seconds", "`marglik decay`", "times as long"]
    publish("benchmarks.md", "commands", f"{machine()}.\n\n{markdown(header, map(row, at_hand))}")

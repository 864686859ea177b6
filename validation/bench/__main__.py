"""Run the benchmarks named, or all of them, and write their tables into the docs."""

import sys
from importlib import import_module

from marglik.readers.public_data import missing_files

for name in sys.argv[1:] or (
    "quickbayes",
    "quick",
    "commands",
    "costly",
    "speed",
    "large",
    "imported",
    "sweeping",
    "correlated",
    "joint",
    "diffusion",
    "scale",
    "reading",
):
    needs_data = name in ("quickbayes", "quick", "commands", "speed")
    if needs_data and missing_files(["decay/muon_expdecay_2.npy"]):
        print(f"MARGLIK_DATA is not set, so the benchmark {name} is skipped.")
    else:
        import_module(f"validation.bench.{name}").main()

"""Run the benchmarks named, or all of them, and write their tables into the docs."""

import sys
from importlib import import_module

from marglik.readers.public_data import missing_files

for name in sys.argv[1:] or (
    "quick",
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
    if name in ("quick", "speed") and missing_files(["decay/muon_expdecay_2.npy"]):
        print("MARGLIK_DATA is not set, so the runs beside the peers are skipped.")
    else:
        import_module(f"validation.bench.{name}").main()

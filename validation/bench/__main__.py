"""Run the benchmarks named, or all of them, and write their tables into the docs."""

import sys
from importlib import import_module

from validation.problems.problem import data_folder

for name in sys.argv[1:] or ("speed", "large", "scale"):
    if name == "speed" and not data_folder():
        print("MARGLIK_DATA is not set, so the runs beside the peers are skipped.")
    else:
        import_module(f"validation.bench.{name}").main()

"""Run the benchmarks, and write their tables into the docs."""

from validation.bench import scale, speed
from validation.problems.problem import data_folder

if data_folder():
    speed.main()
else:
    print("MARGLIK_DATA is not set, so the runs beside the peers are skipped.")
scale.main()

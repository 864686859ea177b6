"""Run the validation studies named, or all of them, and write their tables into the docs."""

import sys
from importlib import import_module

STUDIES = (
    "truths",
    "known_answers",
    "outside",
    "random_problems",
    "joint_fits",
    "invariance",
    "hierarchies",
    "census",
    "studies",
    "counts",
    "planted",
    "calibration",
    "fuzz",
    "nist",
    "zernike",
    "fcs_noise",
)

unmet = [name for name in sys.argv[1:] or STUDIES if import_module(f"validation.{name}").main()]
sys.exit(f"Criteria not met in: {', '.join(unmet)}" if unmet else 0)

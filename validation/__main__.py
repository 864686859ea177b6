"""Run every validation study, and write its tables into the docs."""

import sys

from validation import calibration, fcs_noise, known_answers, nist, zernike

unmet = [
    study.__name__
    for study in (known_answers, calibration, nist, zernike, fcs_noise)
    if study.main()
]
sys.exit(f"Criteria not met in: {', '.join(unmet)}" if unmet else 0)

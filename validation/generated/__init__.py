"""Random spectra, all simulated, with evidences that marglik had no part in."""

import numpy as np

from marglik.known_answers.entry import Entry
from validation.generated import counted, searched, separate

#: Each family with its share of the problems.
FAMILIES = {
    "separate lines": (separate.draw, 0.45),
    "one line, contested": (searched.contested_line, 0.2),
    "one oscillation": (searched.oscillation, 0.07),
    "a line too few": (counted.too_few, 0.1),
    "a line too many": (counted.too_many, 0.1),
    "two decays": (counted.two_decays, 0.08),
}


def generate(seed: int) -> tuple[str, Entry]:
    """The family and the problem of this seed."""
    rng = np.random.default_rng(seed)
    family = str(rng.choice(list(FAMILIES), p=[share for _, share in FAMILIES.values()]))
    while True:
        # A family gives None if its own method cannot vouch for the truth. marglik has no say.
        if problem := FAMILIES[family][0](rng):
            return family, problem

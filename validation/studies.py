"""The one-line studies on simulated files of known truth, from the file to the count of lines."""

import tempfile
from pathlib import Path

import numpy as np

import marglik as ml
from marglik.studies.one_line import one_line_studies
from validation.pages import in_parallel, publish

#: Raise this after any change that these files prompted, so that they are fresh again.
FIRST_SEED = 1000
RECORDS, SPECTRA = 100, 50


def compared(kind, x, y, most, sigma=None, **options):
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "simulated.txt")
        np.savetxt(path, np.column_stack([x, y, *([] if sigma is None else [sigma + 0 * x])]))
        (study,) = one_line_studies(kind, [str(path)], {}, most, **options)
        return ml.compare(study.models(), methods=["laplace", "importance"], seed=1, workers=1)


def record(seed):
    """ln B for a second lifetime in counts that have one."""
    rng = np.random.default_rng(seed)
    x = np.linspace(0, rng.uniform(4, 15), rng.integers(100, 600))
    level = rng.choice([0, 10 ** rng.uniform(-1, 1.5)])
    y = rng.poisson(10 ** rng.uniform(1.5, 4.5) * np.exp(-x) + level)
    return compared("decay", x, y, 2).log_bayes_factor("N=2", "N=1").value


def spectrum(seed):
    """The number of peaks that there are, the number found, and the status."""
    rng, count = np.random.default_rng(seed), seed % 9
    shape, noise = (
        rng.choice(["gaussian", "lorentzian"]),
        rng.choice(["known", "unknown", "counts"]),
    )
    along = np.linspace(0, 1, rng.integers(300, 700))
    slots = rng.choice(10, count, replace=False)
    centres, widths = (slots + rng.uniform(0.3, 0.7, count)) / 10, rng.uniform(0.008, 0.03, count)
    offsets = (2 * (along[:, None] - centres) / widths) ** 2
    shapes = 0.5**offsets if shape == "gaussian" else 1 / (1 + offsets)
    # In units of the noise, each peak is 6 to 40 high.
    curve = shapes @ rng.uniform(6, 40, count) + np.polyval(rng.uniform(-3, 3, 3), along) + 12
    x, unit = 10 ** rng.uniform(-2, 3) * (along + rng.uniform(-1, 5)), 10 ** rng.uniform(-3, 3)
    y = rng.poisson(12 * curve) if noise == "counts" else unit * rng.normal(curve)
    result = compared("peaks", x, y, 12, unit if noise == "known" else None, shape=str(shape))
    return count, int(result.best[2:]), result.status


def main():
    factors = np.array([*in_parallel(record, range(FIRST_SEED, FIRST_SEED + RECORDS))])
    counted = list(in_parallel(spectrum, range(FIRST_SEED, FIRST_SEED + SPECTRA)))
    right = sum(count == found for count, found, _ in counted)
    publish(
        "validation.md",
        "studies",
        f"On {RECORDS} records, `decay` gave a second lifetime ln B > 3 in {(factors > 3).sum()}, "
        f"and ln B > 1 in {(factors > 1).sum()}. On {SPECTRA} spectra, `peaks` counted right in "
        f"{right}, and {sum(status == 'ok' for *_, status in counted)} comparisons were ok.",
    )
    return (factors > 3).sum() > RECORDS // 100 or right < 0.96 * SPECTRA

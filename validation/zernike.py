"""The Zernike study of Mana, Massa and Sasso (2019, section 5), on simulated data."""

from itertools import product

import numpy as np

import marglik as ml
from validation.pages import markdown, publish

# The paper lists nine terms; 1024 subsets need the two of astigmatism as well.
TERMS = [(n, m) for n in range(4) for m in range(-n, n + 1, 2)] + [(4, 0)]
TRUTH = {"Z(0,0)": 3.0, "Z(1,1)": 0.5, "Z(2,0)": 1.5, "Z(3,-3)": 0.5}


def simulated(rng, normalised, relative, correlated):
    radius, angle = np.sqrt(rng.random(40)), 2 * np.pi * rng.random(40)
    points = radius[:, None] * np.column_stack([np.cos(angle), np.sin(angle)])
    design = ml.bases.zernike(points, TERMS, normalised=normalised)
    wavefront = design.select(TRUTH).matrix @ list(TRUTH.values())
    sigma = rng.uniform(0.05, 0.23, 40) * (np.abs(wavefront) if relative else 1)
    distances = np.linalg.norm(points[:, None] - points, axis=2)
    cov = np.outer(sigma, sigma) * (np.exp(-5 * distances) if correlated else np.eye(40))
    y = wavefront + np.linalg.cholesky(cov) @ rng.standard_normal(40)
    return design, ml.Data(points, y, cov=cov)


def study(normalised, relative, correlated, repeats=100):
    """The true basis's mean probability with its standard error, and its rank among the 1024."""
    rng = np.random.default_rng(2019)
    searches = [
        ml.search_subsets(*simulated(rng, normalised, relative, correlated)) for _ in range(repeats)
    ]
    true = sum(1 << bit for bit, name in enumerate(searches[0].optional) if name in TRUTH)
    shares = np.array([each.probabilities for each in searches])
    means = shares.mean(axis=0)
    return (
        means[true],
        shares[:, true].std(ddof=1) / np.sqrt(repeats),
        int((means >= means[true]).sum()),
    )


def main():
    rows = [["the paper", "", "33%, first", "23%, first"]]
    for normalised, relative in product((False, True), (True, False)):
        results = (study(normalised, relative, correlated) for correlated in (False, True))
        rows.append(
            [
                "normalised" if normalised else "1 at the rim",
                "relative" if relative else "absolute",
                *(
                    f"{mean:.0%} ± {error:.0%}, {'first' if rank == 1 else f'rank {rank}'}"
                    for mean, error, rank in results
                ),
            ]
        )
    publish(
        "validation.md",
        "zernike",
        markdown(["polynomials", "errors", "independent", "correlated"], rows),
    )

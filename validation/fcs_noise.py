"""How often correlated noise invents a second species in simulated FCS curves of one."""

from itertools import product

import numpy as np

import marglik as ml
from validation.pages import in_parallel, markdown, publish

LAGS = np.geomspace(1e-6, 1, 120)
TREATMENTS = ("independent errors", "shrinkage covariance", "true covariance")
REPEATS = 100


def run_covariance(length):
    """Noise that falls with lag, four fifths of it correlated over `length` channels."""
    sigma = 2e-3 * (LAGS / 1e-6) ** -0.25 + 1e-4
    apart = np.abs(np.arange(len(LAGS))[:, None] - np.arange(len(LAGS)))
    return np.outer(sigma, sigma) * (0.8 * np.exp(-apart / length) + 0.2 * (apart == 0))


def log_bayes_factors(case):
    """ln B of two species over one, for each treatment of the noise."""
    runs, second, seed = case
    species = ml.curves.fcs.diffusion_3d(ml.Uniform(0, 0.2), ml.LogUniform(1e-5, 0.1))
    curve = species(LAGS, amplitude=0.1 - second, tau_d=1e-4) + species(
        LAGS, amplitude=second, tau_d=2e-3
    )
    cov = run_covariance(10)
    repeats = np.random.default_rng(seed).multivariate_normal(curve, cov, runs, method="cholesky")
    every = (
        ml.Data.from_runs(LAGS, repeats),
        ml.Data.from_runs(LAGS, repeats, correlated=True),
        ml.Data(LAGS, repeats.mean(axis=0), cov=cov / runs),
    )
    level, found = ml.curves.constant(ml.Uniform(-0.01, 0.01)), []
    for data in every:
        one, two = (
            ml.evidence(
                (level + species.repeat(n)).given(data),
                ml.methods.Importance(target_error=0.1),
                seed=seed,
            )
            for n in (1, 2)
        )
        found.append(two.log_z - one.log_z)
    return found


def main():
    rows = []
    for (second, truth), runs in product(((0.0, "one species"), (0.01, "two (10% slow)")), (6, 20)):
        found = np.array(
            list(in_parallel(log_bayes_factors, [(runs, second, seed) for seed in range(REPEATS)]))
        )
        rows.append([truth, runs, *(f"{share:.0%}" for share in (found > 1).mean(axis=0))])
    text = f"Share of {REPEATS} simulated measurements with ln B > 1 for two species over one."
    publish("validation.md", "fcs", f"{text}\n\n{markdown(['truth', 'runs', *TREATMENTS], rows)}")

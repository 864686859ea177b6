"""A simulated oral dose in one compartment: a likelihood that takes one point at a time."""

import numpy as np
from scipy.integrate import solve_ivp
from scipy.special import logsumexp

import marglik as ml

TIMES, SIGMA, DOSE = np.array([0.25, 0.5, 1, 1.5, 2, 3, 4, 6, 8, 12, 18, 24.0]), 0.15, 100.0
PRIORS = {"ka": (0.5, 5), "ke": (0.01, 0.5), "volume": (1, 100)}
#: The posterior lies well inside these.
_BOX = np.log([(0.9, 2.6), (0.09, 0.24), (15, 26)])


def concentration(ka, ke, volume):
    return DOSE / volume * ka / (ka - ke) * (np.exp(-ke * TIMES) - np.exp(-ka * TIMES))


def solved(ka, ke, volume):
    def rates(_, amounts):
        return [-ka * amounts[0], ka * amounts[0] - ke * amounts[1]]

    return solve_ivp(rates, (0, 24), [DOSE, 0.0], t_eval=TIMES).y[1] / volume


def pharmacokinetics(curve=concentration):
    """The model, its ln Z by a grid, and a list that grows with each call."""
    y, calls = concentration(1.5, 0.15, 20) + np.random.default_rng(0).normal(0, SIGMA, 12), []

    def from_curve(values):
        return np.sum(-0.5 * ((y - values) / SIGMA) ** 2 - np.log(SIGMA * (2 * np.pi) ** 0.5), -1)

    def log_likelihood(ka, ke, volume):
        values = float(ka), float(ke), float(volume)
        calls.append(None)
        return from_curve(curve(*values))

    axes = np.exp(_BOX[:, :1] + np.ptp(_BOX, axis=1)[:, None] * (np.arange(30) + 0.5) / 30)
    grid = from_curve(concentration(*(each[..., None] for each in np.meshgrid(*axes))))
    share = np.ptp(_BOX, axis=1) / np.ptp(np.log([*PRIORS.values()]), axis=1)
    priors = {name: ml.LogUniform(*ends) for name, ends in PRIORS.items()}
    truth = float(logsumexp(grid) + np.log(share.prod() / grid.size))
    return ml.Model(log_likelihood, **priors), truth, calls

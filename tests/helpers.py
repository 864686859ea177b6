import numpy as np
import pytest

import marglik as ml
from validation.problems import PROBLEMS
from validation.problems.exact import simulated
from validation.problems.problem import data_folder

U = ml.Uniform
X = np.linspace(0.05, 10, 120)
QUICK = ["laplace", "importance"]


def two_decays(seed=0, sigma=0.01):
    return simulated(X, 0.5 * np.exp(-0.4 * X) + 0.4 * np.exp(-3 * X), sigma, seed)


def decay_models(data=None, counts=(1, 2, 3), scale=1.0):
    line = ml.curves.exponential(U(0, scale), U(0.01 / scale, 20 / scale))
    return {f"N={n}": line.repeat(n).given(data or two_decays()) for n in counts}


def problem(name):
    found = PROBLEMS[name]
    if found.needs_data and not data_folder():
        pytest.skip("MARGLIK_DATA does not name the folder of real data")
    return found


def assert_right(result, truth, slack=0.0):
    """The one statistical check: ok, within four errors, and not hiding behind a wide one."""
    assert result.status == "ok", result.reasons
    assert result.error <= 0.4
    assert abs(result.log_z - truth) <= 4 * result.error + slack + 1e-9


def assert_solves(name, method, seed=1):
    found = problem(name)
    result = ml.evidence(found.build(), method, seed=seed)
    assert_right(result, found.truth, found.slack)
    return result


def said(result):
    return " ".join(result.reasons)

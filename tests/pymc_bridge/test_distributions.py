"""Each distribution of the installed PyMC integrates to 1 as marglik evaluates it.

The integrals are taken here, by plain quadrature and importance sampling.
"""

from importlib.util import find_spec
from itertools import product

import numpy as np
import pymc as pm
import pytest
from scipy import special, stats

import marglik as ml
from marglik.pymc_bridge.flags import UNCOMPILED, interpreted
from marglik.pymc_bridge.graphs import Graphs, flatten
from marglik.pymc_bridge.refusals import refuse_unusable
from tests.pymc_bridge import distributions as every

#: Nodes for the trapezoid rule, evenly spaced in the logarithm from 1e-8 to 1e5 on either side.
STEP, NEAREST = 0.002, 1e-8
LINE = NEAREST * np.sinh(np.arange(-31, 31, STEP) + STEP / 2)
LOG_WIDTHS = np.log(STEP * np.hypot(NEAREST, LINE))


def test_every_class_is_met():
    tables = every.CONTINUOUS, every.DISCRETE, every.MIXED, every.COUNTS, every.VECTORS
    met = set().union(*tables, every.REFUSED, every.CUSTOM, every.NO_FAMILY)
    assert set(pm.distributions.__all__) - met == set()


def as_arrays(arguments):
    def is_numbers(each):
        return isinstance(each, list) and isinstance(each[0], int | float)

    return {key: np.array(each) if is_numbers(each) else each for key, each in arguments.items()}


def graphs_of(name, arguments, observed=None):
    if name == "PolyaGamma" and not find_spec("polyagamma"):
        pytest.skip("PyMC needs the package polyagamma for it")
    with interpreted():
        with pm.Model() as model:
            if observed is not None:
                pm.Normal("unused")
                arguments = {k: each for k, each in arguments.items() if k != "shape"}
            getattr(pm, name)("x", **as_arrays(arguments), observed=observed)
        refuse_unusable(model)
        return Graphs(model)


def log_likelihoods(name, arguments, values):
    """At each of the values, for each set of the parameters."""
    with interpreted():
        count = pm.draw(getattr(pm, name).dist(**as_arrays(arguments)).shape, mode=UNCOMPILED)[0]
    graphs = graphs_of(name, arguments, np.outer(values, np.ones(count, int)))
    return graphs.terms(graphs.start[None])[0][0]


@pytest.mark.slow
@pytest.mark.parametrize("name", every.CONTINUOUS)
def test_a_continuous_family(name):
    arguments = every.CONTINUOUS[name]()
    prior = graphs_of(name, arguments | ({"default_transform": None} if name == "VonMises" else {}))
    logs = prior.batch([prior.log_densities[0]])(np.outer(LINE, np.ones(len(prior.start))))[0]
    for each in (logs, log_likelihoods(name, arguments, LINE)):
        totals = special.logsumexp(np.where(each < np.inf, each, -np.inf) + LOG_WIDTHS[:, None], 0)
        assert totals == pytest.approx(0, abs=0.01)  # a jump in the density costs up to that


@pytest.mark.slow
@pytest.mark.parametrize("name", every.DISCRETE)
def test_a_discrete_family(name):
    logs = log_likelihoods(name, every.DISCRETE[name](), np.arange(-5, 400))
    assert special.logsumexp(logs, axis=0) == pytest.approx(0, abs=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("name", every.MIXED)
def test_a_family_with_point_masses(name):
    arguments, places = every.MIXED[name]
    logs = log_likelihoods(name, arguments(), np.r_[places, LINE])
    widths = np.r_[np.zeros(len(places)), LOG_WIDTHS]
    assert special.logsumexp(logs + widths[:, None], axis=0) == pytest.approx(0, abs=0.002)
    with pytest.raises(ml.MarglikError, match="point mass"):
        graphs_of(name, arguments())


@pytest.mark.slow
@pytest.mark.parametrize(("name", "total"), list(product(every.COUNTS, [1, 6])))
def test_a_family_of_vectors_of_counts(name, total):
    rows = [row for row in product(range(total + 1), repeat=3) if sum(row) == total]
    graphs = graphs_of(name, every.COUNTS[name](total), np.array(rows))
    assert special.logsumexp(graphs.terms(graphs.start[None])[0]) == pytest.approx(0, abs=1e-6)


def integral(log_density, draws):
    """ln of it and its error, by importance sampling from a Student-t that starts at the draws."""
    rng, weights = np.random.default_rng(0), None
    for count in (3000, 3000, 16_000):
        shape = np.atleast_2d(np.cov(draws.T, aweights=weights))
        proposal = stats.multivariate_t(np.average(draws, 0, weights), shape, df=4)
        draws = proposal.rvs(count, rng).reshape(count, -1)
        logs = np.nan_to_num(log_density(draws), nan=-np.inf, neginf=-np.inf) - proposal.logpdf(
            draws
        )
        weights = special.softmax(logs)
    return special.logsumexp(logs) - np.log(count), np.sqrt(weights @ weights - 1 / count)


@pytest.mark.slow
@pytest.mark.parametrize("name", every.VECTORS)
def test_a_family_of_vectors(name):
    for arguments in every.VECTORS[name]():
        prior = None if name == "Wishart" and pm.__version__ < "6" else graphs_of(name, arguments)
        if prior is None:
            with pytest.raises(ml.MarglikError, match="Use PyMC 6"):
                graphs_of(name, arguments)
            value = 3 * arguments["V"]
            expected = stats.wishart(arguments["nu"], arguments["V"]).logpdf(value)
        else:
            draws = flatten(prior.unconstrain(prior.prior_draws()))
            draws = draws[np.isfinite(draws).all(axis=1)]
            total, error = integral(lambda rows, at=prior: at.densities(rows)[0][:, 0], draws)
            assert error < 0.02 and abs(total) < 4 * error + 0.002
            value = prior.variables(draws[:1])["x"][0]
            expected = prior.densities(draws[:1])[0][0, 0] - log_jacobian(prior, draws[0])
        # As a likelihood it is that same density, without the transform's Jacobian.
        observed = graphs_of(name, arguments, value)
        assert observed.densities(observed.start[None])[1][0] == pytest.approx(expected)


def log_jacobian(graphs, point):
    (variable,), (shape,) = graphs.free, graphs.shapes.values()
    if (transform := graphs.model.rvs_to_transforms[variable]) is None:
        return 0.0
    with interpreted():
        value = pm.math.constant(point.reshape(shape))
        return transform.log_jac_det(value, *variable.owner.inputs).sum().eval()


@pytest.mark.parametrize(("size", "eta"), [(2, 1.0), (4, 1.0), (3, 2.5)])
def test_lkj_has_the_density_of_its_paper_over_the_correlations(size, eta):
    """PyMC 6.3's LKJCorr has another shape, which no constant would mend."""
    graphs, above = graphs_of("LKJCorr", {"n": size, "eta": eta}), np.triu_indices(size, 1)

    def correlations(rows):
        values = graphs.variables(rows)["x"]
        return values if values.ndim == 2 else (values @ values.mT)[:, *above]

    point = 0.4 * np.cos(np.arange(len(graphs.start)))
    steps, matrix = 1e-5 * np.eye(len(point)), np.eye(size)
    jacobian = (correlations(point + steps) - correlations(point - steps)) / 2e-5
    matrix[above] = matrix.T[above] = correlations(point[None])[0]
    k = np.arange(1, size)  # equation 16 of Lewandowski, Kurowicka and Joe (2009)
    shape = eta + (size - k - 1) / 2
    volume = (size - k) @ ((2 * shape - 1) * np.log(2) + special.betaln(shape, shape))
    expected = (eta - 1) * np.linalg.slogdet(matrix)[1] - volume + np.linalg.slogdet(jacobian)[1]
    assert graphs.densities(point[None])[0][0, 0] == pytest.approx(expected, abs=1e-6)

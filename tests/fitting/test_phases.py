"""Oscillations, whose phases the template bank takes from two quadratures."""

from functools import partial

import numpy as np
import pytest
from scipy import stats

import marglik as ml
from marglik.fitting.search.phases import find_phase
from marglik.fitting.search.template_bank import TemplateBank
from marglik.known_answers import integrals
from marglik.model.curve.features import find_features
from tests.helpers import U, assert_quick_pair

TIMES = np.linspace(0.1, 10, 200)


def exponential(x, a, f, rate, offset):
    return a * np.exp(-rate * x) * np.cos(2 * np.pi * f * x + offset)


def gaussian_in_degrees(x, a, f, rate, offset):
    return a * np.exp(-((rate * x) ** 2) / 2) * np.sin(2 * np.pi * f * x - np.radians(offset))


def two_detectors(x, a, b, f, rate, offset):
    return exponential(x, a, f, rate, offset) * (x < 5) + exponential(x, b, f, rate, offset + 1)


def priors_for(x, offset):
    fastest = 0.499 / (x[1] - x[0])
    return {"a": U(0, 1), "f": ml.LogUniform(0.1, fastest), "rate": ml.LogUniform(1e-3, 10)} | {
        "offset": offset
    }


def errors_at(x):
    return 0.002 * np.exp(x / 4.4)  # as muons decay


def bank_of(function, **priors):
    model = ml.Curve(function, **priors).given(ml.Data(TIMES, 0 * TIMES, errors_at(TIMES)))
    curves = model._target.curves
    (feature,) = find_features(curves)
    return TemplateBank(curves, feature, feature.columns, curves.parameters.middle)


@pytest.mark.parametrize(
    ("shape", "prior", "radians"),
    [
        (lambda p: np.cos(TIMES + p), U(-0.2, 0.3), 1),
        (lambda p: np.sin(TIMES - np.radians(p)), ml.Normal(0, 90), np.pi / 180),
        (lambda p: np.cos(3 * (TIMES - p)), U(0, 20), 3),
        (lambda p: np.cos(TIMES + p) + 0.01, U(0, 6), None),
        (lambda p: np.cos(TIMES + p) + 0.01 * np.cos(2 * (TIMES + p)), U(0, 6), None),
        (lambda p: np.cos(TIMES + np.minimum(p, 5.9)), U(0, 6), None),
        (lambda p: np.cos(TIMES * p), U(0, 6), None),
        (lambda p: np.exp(-((TIMES - p) ** 2)), U(4, 5), None),
        (lambda p: TIMES * p, U(0, 6), None),
        (lambda p: 0 * TIMES * p, U(0, 6), None),
    ],
)
def test_only_a_sinusoid_has_a_phase(shape, prior, radians):
    def shapes(probits):
        return shape(prior.from_score(probits[:, 1:]))

    found = find_phase(shapes, [U(0, 1), prior], np.zeros((5, 2)))
    assert (found and (found.axis, found.radians)) == (radians and (1, pytest.approx(radians)))


@pytest.mark.parametrize(
    ("function", "offset", "more"),
    [
        (exponential, U(-np.pi / 2, 3 * np.pi / 2), {}),
        (exponential, U(-0.3, 0.4), {}),
        (gaussian_in_degrees, U(0, 360), {}),
        (two_detectors, U(0, 2 * np.pi), {"b": U(0, 1)}),
    ],
)
def test_the_bank_has_the_products_of_its_shapes_and_no_gaps(function, offset, more):
    bank, rng = bank_of(function, **priors_for(TIMES, offset), **more), np.random.default_rng(0)
    assert bank.complete and np.exp(bank.grid.log_shares).sum() == pytest.approx(1, abs=1e-4)
    vectors, weights, extra = rng.normal(size=(3, 200)), rng.uniform(1, 2, 200), np.array([7, 3])
    products, squares = bank.correlate(vectors, weights, extra)
    shapes = bank.shapes(bank.grid.probits[np.append(bank.nodes, extra)]) * weights
    np.testing.assert_allclose(products, shapes @ vectors.T, atol=1e-6 * np.abs(products).max())
    np.testing.assert_allclose(squares, np.vecdot(shapes, shapes), atol=1e-6 * squares.max())
    if not more:
        # The matched filter tries a place that promises 60% of a line's gain.
        _, _, cosines = bank.nearest(bank.shapes(rng.normal(size=(300, 3)))[:, 0])
        assert cosines.min() ** 2 > 0.6


@pytest.mark.parametrize(
    ("function", "turn"), [(exponential, 2 * np.pi), (gaussian_in_degrees, 360)]
)
@pytest.mark.parametrize(
    ("points", "seed"),
    [(200, 0), *(pytest.param(n, n, marks=pytest.mark.slow) for n in (500, 1000, 2000))],
)
def test_a_drawn_oscillation_has_its_evidence(function, turn, points, seed):
    rng, x = np.random.default_rng(seed), np.linspace(0.1, 10, points)
    values = [
        0.05,
        rng.uniform(0.5, points / 22),
        rng.uniform(0.2, 0.6),
        turn * rng.uniform(0.1, 0.9),
    ]
    noise, priors = stats.norm(0, errors_at(x)), priors_for(x, U(0, turn))
    y, mean = function(x, *values) + noise.rvs(points, rng), partial(function, x)
    densities = [each.freeze(stats).logpdf for each in priors.values()]

    def log_posterior(point):
        prior = sum(each(value) for each, value in zip(densities, point, strict=True))
        return prior + noise.logpdf(y - mean(*point)).sum()

    truth = integrals.about_the_mode(log_posterior, values, 256, 1e-4, 15)
    assert_quick_pair(ml.Curve(function, **priors).given(ml.Data(x, y, errors_at(x))), truth)

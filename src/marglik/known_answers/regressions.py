"""Polynomials of each degree on one data set: rivals, for testing Bayes factors."""

from functools import partial

import numpy as np
from scipy import stats

from marglik.known_answers import declaring as ml
from marglik.known_answers.entry import CLOSED_FORM, Entry
from marglik.known_answers.integrals import simulated

X = np.linspace(-1, 1, 40)
#: The truth is a parabola.
DATA = simulated(X, 0.5 + X - 0.8 * X**2, 0.2, seed=6)
_WIDTH, _SHAPE, _RATE = 2.0, 3.0, 0.1


def _known_noise(degree: int) -> ml.Model:
    priors = {f"c{power}": ml.Normal(0, _WIDTH) for power in range(degree + 1)}
    return ml.curves.polynomial(**priors).given(DATA)


def _known_noise_answer(degree: int) -> float:
    design = _WIDTH * np.vander(X, degree + 1)
    return stats.multivariate_normal(cov=0.04 * np.eye(len(X)) + design @ design.T).logpdf(DATA.y)


def _unknown_noise(degree: int) -> ml.Model:
    design, terms = ml.bases.polynomial(X, degree), np.ones(degree + 1)
    precision = ml.Gamma(_SHAPE, _RATE)
    data = ml.Data(X, DATA.y)
    return ml.ConjugateModel(design, data, mean=0 * terms, cov=25 * terms, precision=precision)


def _unknown_noise_answer(degree: int) -> float:
    design = 5 * np.vander(X, degree + 1)
    shape = _RATE / _SHAPE * (np.eye(len(X)) + design @ design.T)
    return stats.multivariate_t(shape=shape, df=2 * _SHAPE).logpdf(DATA.y)


ENTRIES = [
    Entry(
        f"polynomial, degree {degree}{label}",
        partial(build, degree),
        partial(answer, degree),
        tags="smooth",
        source=CLOSED_FORM,
    )
    for label, build, answer, degrees in (
        ("", _known_noise, _known_noise_answer, range(6)),
        (", unknown noise", _unknown_noise, _unknown_noise_answer, range(1, 4)),
    )
    for degree in degrees
]

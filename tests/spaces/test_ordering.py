from itertools import permutations

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import marglik as ml
from marglik.known_answers import lines
from marglik.spaces.ordering import Ordering
from tests.helpers import U, assert_quick_pair, solved
from validation.generated.parts import shuffled_curve


@given(st.integers(0, 10**6), st.integers(2, 4), st.booleans())
def test_exactly_one_order_of_every_point_is_kept(seed, count, coincide):
    rng, lines = np.random.default_rng(seed), np.arange(3 * count).reshape(count, 3)
    fit = np.tile(rng.normal(size=3), count) if coincide else rng.normal(size=3 * count)
    errors = np.ones(3 * count) if coincide else 10 ** rng.uniform(-4, 0, 3 * count)
    ordering = Ordering.around([lines], np.arange(3 * count) % 3 == 0, fit, errors)
    point = rng.normal(size=3 * count)
    copies = np.array([point[lines[list(each)].ravel()] for each in permutations(range(count))])
    (kept,) = copies[ordering.holds(copies)]
    assert (ordering.arranged(copies) == kept).all()


@pytest.mark.parametrize(
    "arguments",
    [(5, "width first"), (4, "width first"), (3, "counts"), (5, "log area"), (6, "sum")],
)
def test_lines_that_are_alike(arguments):
    assert_quick_pair(*solved(lines.peaks(*arguments)))


def peak(x, a, c, w):
    return a * np.exp(-0.5 * ((x - c) / w) ** 2)


PRIORS = {"a": U(0, 20), "c": U(0, 40), "w": U(0.2, 3)}


def two_in_one(x, a, c, w, b, d, v):
    return peak(x, a, c, w) + peak(x, b, d, v)


@pytest.mark.parametrize(
    "declare",
    [
        lambda line: line.repeat(4),
        lambda line: line.repeat(2).repeat(2),
        lambda line: line.repeat(3) + line,
        lambda line: line.repeat(4) * 1.0,
        lambda _: ml.Curve(
            two_in_one, **dict(zip("acwbdv", 2 * [*PRIORS.values()], strict=True))
        ).repeat(2),
    ],
    ids=["repeat", "nested", "repeat and one more", "in a product", "two in one function"],
)
def test_the_way_of_declaring_lines_does_not_matter(declare, request):
    model, truth = solved(lines.peaks(4))
    fit, rng = ml.fit(model), np.random.default_rng(len(request.node.name))
    curve = declare(shuffled_curve(rng, peak, **PRIORS))
    assert_quick_pair(curve.given(ml.Data(fit.x, fit.y, fit.sigma)), truth)


def test_lines_are_numbered_by_what_tells_them_apart():
    result = ml.evidence(lines.peaks(4, "width first")[0], "importance", seed=1)
    centres = np.array([result.draws[f"c_{n}"].ravel() for n in (1, 2, 3, 4)])
    assert (np.diff(centres, axis=0) > 0).all()

"""A line keeps its name in intervals and averages, whatever faint line wanders past it."""

from functools import cache

import numpy as np
import pytest

import marglik as ml
from marglik.comparison.matching import named_like
from marglik.known_answers.integrals import simulated
from marglik.model.curve.roles import Roles
from tests.helpers import U, decay_models

X = np.linspace(0, 100, 120)
AREA, CENTRE, WIDTH, SIGMA = 100.0, 50.0, 8.0, 0.2
PEAK = ml.curves.gaussian(U(0, 150), U(0, 100), WIDTH)
SHAPE = PEAK(X, area=1, centre=CENTRE)
DATA = simulated(X, AREA * SHAPE, SIGMA, 0)
#: By linear least squares, with the centre known.
BEST_AREA, AREA_ERROR = DATA.y @ SHAPE / (SHAPE @ SHAPE), SIGMA / np.linalg.norm(SHAPE)


@cache
def compared():
    """A second line is superfluous. The odds make both counts matter, and two the best."""
    models = {f"N={n}": PEAK.repeat(n).given(DATA) for n in (1, 2)}
    return ml.compare(models, methods="importance", seed=1, prior_odds={"N=1": 1, "N=2": 20})


def real_line(result):
    values = result.fits["N=2"].parameters
    return max((1, 2), key=lambda line: values[f"area_{line}"])


def test_the_interval_of_a_real_line_is_its_own():
    result = compared()
    line, found = real_line(result), result.intervals["N=2"]
    assert found[f"centre_{line}"] == pytest.approx([CENTRE] * 3, abs=1)
    # Now and then the two lines share the peak, but the larger never has under half of it.
    median, low, _ = found[f"area_{line}"]
    assert median == pytest.approx(BEST_AREA, abs=2 * AREA_ERROR) and low > BEST_AREA / 2
    _, low, high = found[f"centre_{3 - line}"]
    assert low < 40 and high > 60


def test_the_stored_draws_stay_sorted():
    draws = compared()["N=2"]["importance"].draws
    assert (draws["centre_1"] <= draws["centre_2"]).all()


@pytest.mark.parametrize("is_loaded", [False, True])
def test_an_average_is_of_one_line_in_every_draw_and_model(is_loaded, tmp_path):
    result = compared()
    assert 0.1 < result.probabilities["N=1"] < 0.5
    if is_loaded:
        result.save(tmp_path)
        result = ml.load(tmp_path)
    line, found = real_line(result), result.average_parameters()
    centre, spread, probability = found[f"centre_{line}"]
    assert (centre, probability) == (pytest.approx(CENTRE, abs=0.1), pytest.approx(1))
    assert spread < 0.3
    assert found[f"area_{3 - line}"][2] == pytest.approx(result.probabilities["N=2"])


def test_lines_that_stay_apart_keep_the_intervals_of_their_draws():
    result = ml.compare(decay_models(counts=[2]), methods="importance", seed=1)
    for name, draws in result["N=2"]["importance"].draws.items():
        assert result.intervals["N=2"][name] == tuple(np.percentile(draws, [50, 2.5, 97.5]))


def test_lines_take_the_names_of_their_likes_in_another_model():
    def lines(*centres):
        moments = {f"centre_{at}": each for at, each in enumerate(centres, 1)}
        return moments, Roles(tuple((name,) for name in moments), repeats=(range(len(moments)),))

    one, two = lines((50, 0.1)), lines((49, 30), (50.2, 0.1))
    assert named_like(*one, *two) == {"centre_2": (50, 0.1)}
    assert named_like(*two, *one) == {"centre_1": (50.2, 0.1), "centre_2": (49, 30)}
    taken = one[0] | {"centre_2": (3, 1)}  # by a term outside the repeat
    assert named_like(taken, one[1], *two) == taken

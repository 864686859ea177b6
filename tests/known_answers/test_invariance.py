"""A short run of the invariance study. The long one is `python -m validation invariance`."""

import pytest

from validation.changed.plants import PLANTS, planted
from validation.changed.problems import CHANGES, draw
from validation.invariance import first_caught, outcomes


@pytest.mark.parametrize("change", CHANGES)
def test_each_change_has_its_known_effect(change):
    found = outcomes(draw(1, [change]))
    assert found["importance"] == "ok" and "ok but wrong" not in found.values()


@pytest.mark.parametrize(
    "seed", [pytest.param(seed, marks=[pytest.mark.slow] * (seed >= 5)) for seed in range(16)]
)
def test_no_mixture_of_changes_gives_a_confident_wrong_answer(seed):
    assert "ok but wrong" not in outcomes(draw(seed), ["exact", "laplace", "importance"]).values()


@pytest.mark.slow
@pytest.mark.parametrize("plant", PLANTS)
def test_each_invariance_fails_under_a_fault_that_breaks_it(plant):
    assert first_caught(plant)
    with planted(plant) as (kind, changes):  # and it is the change that shows it
        assert outcomes(draw(0, changes[1:], kind), ["importance"]) == {"importance": "ok"}


def test_every_invariance_has_a_plant():
    assert {changes[0] for _, changes, _ in PLANTS.values()} == set(CHANGES)

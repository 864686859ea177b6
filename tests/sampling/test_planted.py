"""An error planted in a part that methods share must never give a result that is ok but wrong."""

from contextlib import ExitStack

import pytest

import marglik as ml
from marglik.known_answers import awkward
from tests.helpers import QUICK, assert_right, problem, said, solved
from validation import planted

CLEAR, SPARE = planted.MODELS
DROPPED = ["conditional amplitudes", "ordering constant", "batched evaluation"]


@pytest.mark.parametrize("plant", [plant for plant, name in planted.CASES if name == CLEAR])
def test_the_quick_pair(plant):
    row = planted.compared(plant, CLEAR, QUICK)[CLEAR]
    outcomes = [planted.outcome(row[method], problem(CLEAR).log_z) for method in QUICK]
    assert "**wrong**" not in outcomes
    if plant in DROPPED:
        assert outcomes[1] == "right" and "instead" in " ".join(row["importance"].notes)
        # The right Laplace value is not condemned, though unordered lines do make two modes.
        assert outcomes[0] == "right" or "modes" in row["laplace"].reason_kinds
    else:
        assert "fault" in row["importance"].reason_kinds


@pytest.mark.parametrize("plant", ["mixture density", "noise constant"])
def test_samplers_that_share_the_fault_are_not_ok(plant):
    methods = [ml.methods.Nested(nlive=60), ml.methods.Mcmc(draws=60, tune=10)]
    result = planted.compared(plant, SPARE, methods)
    assert result.status == "suspect" and "less independent" in result.conclusion
    assert all("fault" in each.reason_kinds for each in result[SPARE].values())


@pytest.mark.slow
def test_nuts_shares_none_of_the_parts():
    model = problem(CLEAR).model()
    with ExitStack() as stack:
        for plant in planted.PLANTS.values():
            stack.enter_context(plant())
        result = ml.evidence(model, "mcmc", seed=1)
    assert result.details["sampler"] == "nuts"
    assert_right(result, problem(CLEAR).log_z)


def test_pymc_catches_a_slip_that_the_plain_way_has_too(monkeypatch):
    original = ml.noise.Poisson.terms
    monkeypatch.setattr(ml.noise.Poisson, "terms", lambda *given: original(*given) + 1 / 60)
    result = ml.evidence(problem("decay, counts").model(), ml.methods.Nested(nlive=60), seed=1)
    assert "differs from PyMC's own, by +1.00" in said(result)


@pytest.mark.parametrize("method", ["laplace", "importance", "nested"])
def test_an_amplitude_that_saturates_is_not_treated_as_linear(method):
    model, truth = solved(awkward.odd_function("saturated"))
    result = ml.evidence(model, method, seed=1)
    assert result.status == "ok" and "like the other parameters" in " ".join(result.notes)
    assert result.log_z == pytest.approx(truth, abs=0.03 + 4 * (result.error or 0))

import numpy as np
import pytest
from scipy import integrate

import marglik as ml
from tests.helpers import assert_right

CASES = [
    ("gaussian", {"dimension": 1, "n": 1}),
    ("gaussian", {"dimension": 7, "n": 500}),
    ("rosenbrock", {}),
    ("normal_gamma", {"width": 0.1, "n": 5}),
    ("normal_gamma", {"width": 300}),
    ("two_modes", {"separation": 0}),
    ("two_modes", {"separation": 15, "dimension": 3}),
    ("funnel", {"width": 0.5, "groups": 3}),
    ("two_decays", {"ratio": 1, "noise": 0.03}),
    ("two_decays", {"ratio": 1.6, "noise": 0.003, "n": 40}),
    ("faint_line", {"height": 0}),
    ("faint_line", {"height": 6, "n": 500}),
]


@pytest.mark.parametrize(("name", "settings"), CASES)
def test_a_truth_agrees_with_sampling(name, settings):
    built = getattr(ml.families, name)(np.random.default_rng(5), **settings)
    for known in built.values() if isinstance(built, dict) else [built]:
        found = ml.evidence(known.model(), ml.methods.Importance(target_error=0.015), seed=1)
        assert_right(found, known.log_z, known.error)
        assert "does not broadcast" not in " ".join(found.notes)


def test_one_decay_agrees_with_a_plain_grid():
    known = ml.families.two_decays(np.random.default_rng(5), 2, 0.1)["N=1"]
    amplitudes, rates, flat = (
        np.linspace(0.6, 1.4, 200),
        np.linspace(0.7, 2.5, 200),
        known.model().flat(),
    )
    grid = np.stack(np.meshgrid(amplitudes, rates), axis=-1)
    density = np.exp(flat.log_prior(grid) + flat.log_likelihood(grid) - known.log_z)
    assert integrate.trapezoid(integrate.trapezoid(density, amplitudes), rates) == pytest.approx(
        1, 0.005
    )


@pytest.mark.parametrize(
    ("name", "setting", "value"),
    [
        ("gaussian", "n", 0),
        ("two_modes", "weight", 1),
        ("faint_line", "height", -1),
        ("two_decays", "noise", 0),
    ],
)
def test_a_bad_setting_is_named(name, setting, value):
    with pytest.raises(ml.MarglikError, match=setting):
        getattr(ml.families, name)(np.random.default_rng(0), **{setting: value})

import numpy as np
import pytest

import marglik as ml
from marglik.fitting import templates
from tests.helpers import U, assert_quick_pair, assert_right, said
from validation.generated import generate
from validation.problems import exact, faults


def peak(x, a, c, w):
    return a * np.exp(-0.5 * ((x - c) / w) ** 2)


@pytest.mark.parametrize(
    ("case", "arguments"),
    [
        (faults.line_beside_bump, (1000, 12, 9)),
        (faults.line_beside_bump, (2500, 14, 9)),
        (faults.narrow_line, (10000, 9)),
        (faults.mixture, (4, 0, True)),
    ],
)
def test_a_good_chi_squared_hides_no_line(case, arguments):
    assert_quick_pair(*case(*arguments))


@pytest.mark.parametrize("seed", [0, 1, 4, 5, 8, 15, 17, 18, 20])  # every family and kind of noise
def test_random_spectra(seed):
    _, problem = generate(seed)
    model = problem.build()
    laplace = ml.evidence(model, "laplace")
    assert laplace.status == "suspect" or abs(laplace.log_z - problem.truth) < 0.5
    assert_right(ml.evidence(model, "importance", seed=seed), problem.truth, problem.slack)


def test_local_excess_finds_a_line_where_the_scan_cannot_go_everywhere(monkeypatch):
    monkeypatch.setattr(templates, "_MOST_VALUES", 50_000)
    monkeypatch.setattr(templates, "_MOST_KEPT", 50_000)
    assert_quick_pair(*faults.narrow_line(3000, 9))


def test_frequencies_that_cannot_all_be_tried_are_suspect(monkeypatch):
    monkeypatch.setattr(templates, "_MOST_VALUES", 5000)
    monkeypatch.setattr(templates, "_MOST_KEPT", 5000)
    for method in ("laplace", "importance"):
        assert "too many places" in said(ml.evidence(exact.sinusoid(exact.SINE), method, seed=1))


@pytest.mark.parametrize("count", [3, 5])
def test_lines_with_other_priors_are_tried_in_each_others_places(count):
    model, truth = faults.peaks(count)
    fit, tops = ml.fit(model), 20.0 + np.arange(count)
    lines = sum(ml.Curve(peak, a=U(0, top), c=U(0, 10 * count), w=U(0.2, 3)) for top in tops)
    result = ml.evidence(lines.given(ml.Data(fit.x, fit.y, fit.sigma)), "importance", seed=1)
    if count == 3:
        assert_right(result, truth + np.log(20 / tops).sum(), 0.02)
    else:  # 120 modes
        assert "many equal modes" in said(result)


@pytest.mark.parametrize(
    ("case", "place"),
    [(faults.two_modes(15), 4), (faults.spike_and_slab(10, offset=0.031), 0.031)],
)
def test_a_mode_that_the_user_names_is_counted(case, place):
    model, truth = case
    assert "could have escaped" in " ".join(ml.evidence(model, "laplace").notes)
    assert_right(ml.evidence(model.near(t=place), "importance", seed=1), truth)
    laplace = ml.evidence(model.near(t=place), "laplace")
    assert laplace.status == "suspect" or abs(laplace.log_z - truth) < 0.1


def needle(a, b, weight=3.0):
    broad, thin = (
        exact.log_normal(a, m, s) + exact.log_normal(b, 0, 1) for m, s in ((0, 1), (7, 1e-7))
    )
    return np.logaddexp(broad, np.log(weight) + thin)


def test_hints_may_be_partial_and_survive_other_priors_and_storage(tmp_path):
    model = ml.Model(needle, a=U(-10, 10), b=U(-10, 10))
    plain = ml.compare({"m": model}, methods="laplace", seed=1, out=tmp_path)
    hinted = ml.compare({"m": model.near(a=7)}, methods="laplace", seed=1, out=tmp_path)
    assert hinted["m"]["laplace"].log_z == pytest.approx(
        plain["m"]["laplace"].log_z + np.log(3), abs=0.01
    )
    wider = model.near(a=7).replace(b=U(-20, 20))
    assert_right(ml.evidence(wider, "importance", seed=1), np.log(4 / 800))


def test_a_hint_for_a_pymc_model_reaches_both_of_its_forms():
    import pymc as pm

    with pm.Model() as declared:
        a = pm.Gamma("a", pm.Uniform("shape", 1, 2), 0.2)
        pm.Potential(
            "like",
            pm.math.logaddexp(
                *(pm.logp(pm.Normal.dist(m, s), a) for m, s in ((2, 0.3), (7, 1e-6)))
            ),
        )
    target = ml.from_pymc(declared, potentials="likelihood").near(a=7, shape=1.5)._target
    for form in (target, target.from_prior):
        (hint,) = form.hints
        found = form.name_draws(np.array([[hint[label] for label in form.parameters.labels]]))
        assert (found["a"], found["shape"]) == pytest.approx((7, 1.5), abs=1e-6)


@pytest.mark.parametrize(
    ("values", "message"),
    [
        ({}, "at least one"),
        ({"center": 1}, "Did you mean 'centre'"),
        ({"centre": [1, 2, 3]}, r"shape \(2,\), not \(3,\)"),
        ({"centre_1": 11}, "centre_1=11 is outside its prior"),
        ({"centre": "left"}, "real numbers"),
        ({"centre": [1, np.nan]}, "NaN"),
    ],
)
def test_bad_hints(values, message):
    with pytest.raises(ml.MarglikError, match=message):
        exact.peaks(exact.PEAKS).near(**values)

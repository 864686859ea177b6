from functools import partial

import numpy as np
import pytest
from scipy import stats

import marglik as ml
from marglik.fitting.search import template_bank as templates
from marglik.fitting.search.starts import relabelled
from marglik.known_answers import fits, integrals, likelihoods, lines
from marglik.methods.shared import modes_of
from tests.helpers import U, assert_quick_pair, assert_right, problem, solved
from validation.generated import generate


def peak(x, a, c, w):
    return a * np.exp(-0.5 * ((x - c) / w) ** 2)


@pytest.mark.parametrize(
    ("case", "arguments"),
    [
        (lines.line_beside_bump, (1000, 12, 9)),
        (lines.line_beside_bump, (2500, 14, 9)),
        (lines.narrow_line, (10000, 9)),
        (likelihoods.mixture, (4, True)),
    ],
)
@pytest.mark.slow
def test_a_good_chi_squared_hides_no_line(case, arguments):
    assert_quick_pair(*solved(case(*arguments)))


@pytest.mark.parametrize("seed", [0, 1, 4, 5, 8, 15, 17, 18, 20])  # every family and kind of noise
def test_random_spectra(seed):
    _, drawn = generate(seed)
    model = drawn.build()
    laplace = ml.evidence(model, "laplace")
    assert laplace.status == "suspect" or abs(laplace.log_z - drawn.recompute()) < 0.5
    assert_right(ml.evidence(model, "importance", seed=seed), drawn.recompute(), drawn.error)


def test_local_excess_finds_a_line_where_the_scan_cannot_go_everywhere(monkeypatch):
    tuning = templates._Tuning(most_values=50_000, most_kept=50_000)
    monkeypatch.setattr(templates, "_TUNING", tuning)
    assert_quick_pair(*solved(lines.narrow_line(3000, 9)))


def test_frequencies_that_cannot_all_be_tried_are_suspect(monkeypatch):
    monkeypatch.setattr(templates, "_TUNING", templates._Tuning(most_values=5000, most_kept=5000))
    for method in ("laplace", "importance"):
        assert "modes" in ml.evidence(fits.sinusoid(fits.SINE), method, seed=1).reason_kinds


@pytest.mark.parametrize("count", [3, 5])
@pytest.mark.slow
def test_lines_with_other_priors_are_tried_in_each_others_places(count):
    model, truth = solved(lines.peaks(count))
    fit, tops = ml.fit(model), 20.0 + np.arange(count)
    unlike = sum(ml.Curve(peak, a=U(0, top), c=U(0, 10 * count), w=U(0.2, 3)) for top in tops)
    result = ml.evidence(unlike.given(ml.Data(fit.x, fit.y, fit.sigma)), "importance", seed=1)
    if count == 3:
        assert_right(result, truth + np.log(20 / tops).sum(), 0.02)
    else:  # 120 modes
        assert "modes" in result.reason_kinds


def one_mode(mean, y, log_noise, start, volume):
    """ln Z of the mode near `start`, under flat priors of this volume."""

    def log_posterior(point):
        return log_noise(y - mean(*point)).sum()

    return integrals.about_the_mode(log_posterior, start, 1024, 1e-4, 15) - np.log(volume)


@pytest.mark.slow
def test_outliers_hide_no_line():
    rng, x, noise = np.random.default_rng(0), np.linspace(0, 100, 800), stats.t(3, scale=0.1)
    y = peak(x, 0.08, 30, 4) + peak(x, 0.8, 70, 0.6) + noise.rvs(800, rng)
    y[rng.choice(800, 24)] += rng.uniform(5, 50, 24)
    line = ml.Curve(peak, a=U(0, 2), c=U(0, 100), w=U(0.1, 10))
    model = line.given(ml.Data(x, y, 0.1), ml.noise.StudentT(3))
    assert ml.fit(model).parameters["c"] == pytest.approx(70, abs=0.3)
    truth = one_mode(partial(peak, x), y, noise.logpdf, [0.8, 70, 0.6], 1980)
    assert_right(ml.evidence(model, "importance", seed=1), truth, 0.02)


@pytest.mark.parametrize("seed", range(3))
def test_a_harmonic_is_not_taken_for_the_fundamental(seed):
    def wave(x, a, b, f, p, q):
        return a * np.sin(2 * np.pi * f * x + p) + b * np.sin(4 * np.pi * f * x + q)

    rng, values = np.random.default_rng(seed), [0.12, 0.16, 0.37, 2, 4]
    x, noise = rng.uniform(-100, 100, 120), stats.norm(0, 0.1)
    y = wave(x, *values) + noise.rvs(120, rng)
    curve = ml.Curve(wave, a=U(0, 1), b=U(0, 1), f=U(0, 1), p=U(0, 6), q=U(0, 6))
    truth = one_mode(partial(wave, x), y, noise.logpdf, values, 36)
    assert_quick_pair(curve.given(ml.Data(x, y, 0.1)), truth)


def test_a_feature_too_fine_for_any_grid_is_suspect():
    def doublet(x, a, c, split, w):
        return peak(x, a, c - split, w) + peak(x, a, c + split, w)

    x = np.linspace(0, 100, 400)
    data = integrals.simulated(x, doublet(x, 1, 50, 10, 0.5), 0.1, 0)
    model = ml.Curve(doublet, a=U(0, 2), c=U(0, 100), split=U(0, 40), w=U(0.1, 3)).given(data)
    result = ml.evidence(model, "importance", seed=1)
    assert "modes" in result.reason_kinds
    assert np.median(result.draws["split"]) == pytest.approx(10, abs=0.1)


def test_lines_that_can_be_swapped_inside_one_function_are_all_counted():
    def transmitted(x, a, c, w, b, d, v):
        return np.exp(-peak(x, a, c, w) - peak(x, b, d, v))

    x, values = np.linspace(0, 100, 300), [0.3, 30, 5, 1, 70, 0.5]
    data = integrals.simulated(x, transmitted(x, *values), 0.05, 0)
    priors = dict(zip("acwbdv", 2 * [U(0, 2), U(0, 100), U(0.2, 10)], strict=True))
    model = ml.Curve(transmitted, **priors).given(data)
    assert len(relabelled((found := modes_of(model._target)).objective, found.modes[0]).costs) == 1
    truth = one_mode(partial(transmitted, x), data.y, stats.norm(0, 0.05).logpdf, values, 1960**2)
    result = ml.evidence(model, "importance", seed=1)
    assert result.log_z == pytest.approx(truth + np.log(2), abs=4 * result.error + 0.02)


@pytest.mark.parametrize(
    ("case", "place"),
    [(likelihoods.two_modes(15), 4), (likelihoods.spike_and_slab(10, offset=0.031), 0.031)],
)
def test_a_mode_that_the_user_names_is_counted(case, place):
    model, truth = solved(case)
    assert "could have escaped" in " ".join(ml.evidence(model, "laplace").notes)
    assert_right(ml.evidence(model.near(t=place), "importance", seed=1), truth)
    laplace = ml.evidence(model.near(t=place), "laplace")
    assert laplace.status == "suspect" or abs(laplace.log_z - truth) < 0.1


def test_a_descent_that_stalls_at_an_inflection_is_no_mode():
    assert len(modes_of(problem("LogUniform prior").model()._target).modes) == 1


def needle(a, b, weight=3.0):
    broad, thin = (
        integrals.log_normal(a, m, s) + integrals.log_normal(b, 0, 1)
        for m, s in ((0, 1), (7, 1e-7))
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
        ({"centre": [1, np.nan]}, "must be finite"),
    ],
)
def test_bad_hints(values, message):
    with pytest.raises(ml.MarglikError, match=message):
        fits.peaks(fits.PEAKS).near(**values)

import numpy as np
import pytest
from scipy import stats

import marglik as ml
from marglik.comparison.analysis import Record
from marglik.comparison.summary import Summary
from marglik.known_answers import fits
from tests.helpers import U, X, decay_models, said, two_decays

KINDS = {"laplace": "approximate", "bic": "relative"}


def made_up(odds=None, **models):
    """A comparison of given results: for each model, method=(ln Z, error, *reasons)."""
    rows = {
        name: {
            m: ml.Evidence(v[0], v[1], tuple(v[2:]), m, KINDS.get(m, "sampled"))
            for m, v in row.items()
        }
        for name, row in models.items()
    }
    summaries = dict.fromkeys(rows, Summary({}))
    return ml.Comparison(Record(rows, summaries, odds or dict.fromkeys(rows, 1.0), None, 1))


def test_a_comparison_end_to_end(comparison):
    assert comparison.best == "N=2"
    assert sum(comparison.probabilities.values()) == pytest.approx(1)
    assert comparison.verdict("N=2", "laplace") == "agrees"
    assert comparison.log_bayes_factor("N=2", "N=1").wording == "very strong"
    assert comparison.log_bayes_factor("N=2", "N=1", method="laplace").error is None
    assert comparison.to_frame().shape[0] == 12
    assert comparison.conclusion.startswith("N=2 is the most probable")
    with pytest.raises(ml.MarglikError, match="Did you mean 'laplace'"):
        comparison["N=2"]["laplaze"]


def test_the_defaults_are_the_closed_forms_and_both_samplers():
    result = ml.compare({"one": fits.decay_curve().repeat(1).given(fits.DECAY)}, seed=1, workers=1)
    assert result.methods == ["laplace", "quickbayes", "quickbayes-1.0", "bic", "nested", "mcmc"]
    assert result.verdict("one", "bic") == "undecided"  # it has no other model to differ from


@pytest.mark.parametrize(
    ("laplace", "sampled", "verdict"),
    [
        (0.2, (0, 0.1), "agrees"),
        (0.9, (0, 0.1), "disagrees"),
        (0.45, (0, 0.1), "undecided"),
        (0.0, (0, 0.1, "stuck"), "undecided"),
    ],
)
def test_verdicts_allow_for_the_sampling_error(laplace, sampled, verdict):
    assert (
        made_up(a={"laplace": (laplace, None), "nested": sampled}).verdict("a", "laplace")
        == verdict
    )


def test_a_form_without_its_constant_is_judged_by_differences():
    result = made_up(
        a={"bic": (100, None), "nested": (0, 0.05)},
        b={"bic": (97.1, None), "nested": (-3, 0.05)},
        c={"bic": (102, None), "nested": (-9, 0.05)},
    )
    assert [result.verdict(name, "bic") for name in result] == ["agrees", "agrees", "disagrees"]
    assert "it would have chosen c" in result.conclusion


def test_agreeing_samplers_are_pooled():
    result = made_up(
        a={"nested": (1.0, 0.1), "mcmc": (1.2, 0.1), "smc": (9, 0.1, "bad")}, b={"nested": (0, 0.1)}
    )
    factor = result.log_bayes_factor("a", "b")
    assert (factor.value, factor.error) == pytest.approx((1.1, 0.1 * 1.5**0.5))


def test_conflicting_samplers_are_not_averaged_and_not_ok():
    result = made_up(
        a={"laplace": (5, None), "nested": (5, 0.1), "mcmc": (2, 0.01)}, b={"nested": (-9, 0.1)}
    )
    assert result["a"]["mcmc"].status == result.status == "suspect"
    assert result.verdict("a", "laplace") == "undecided"
    assert result.log_bayes_factor("a", "b").error > 3
    assert "conflict. Run `importance`" in result.conclusion


def test_ties_wording_and_prior_odds():
    models = {"a": {"nested": (0.3, 0.1)}, "b": {"nested": (0, 0.1)}, "c": {"nested": (-3.7, 0.1)}}
    result = made_up(**models)
    assert result.ties == ["b"] and result.conclusion.startswith("It is a tie")
    assert [result.log_bayes_factor("a", other).wording for other in "bc"] == [
        "not worth more than a bare mention",
        "strong",
    ]
    weighted = made_up({"a": 1, "b": 20, "c": 1}, **models)
    assert weighted.best == "b" and not weighted.ties
    assert "for a over b is not worth more than a bare mention: ln B = 0.30" in weighted.conclusion
    assert str(weighted).splitlines()[2].endswith("none")
    assert weighted.probabilities["b"] / weighted.probabilities["a"] == pytest.approx(
        20 / np.exp(0.3)
    )


def test_one_failure_leaves_the_rest_and_is_reported():
    def late_nan(x, a):
        return np.where(np.abs(a - 0.14) < 0.004, np.nan, a**1.0001 + 0 * x)

    data = two_decays()
    models = decay_models(data, [2]) | {"bad": ml.Curve(late_nan, a=U(0, 1)).given(data)}
    result = ml.compare(models, methods="importance", seed=1)
    assert "NaN" in said(result["bad"]["importance"]) and result["N=2"]["importance"].status == "ok"
    assert np.isnan(result.probabilities["bad"]) and "left out" in result.conclusion


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"models": decay_models(counts=[1]) | decay_models(two_decays(1), [2])}, "different data"),
        ({"models": []}, "dict of names"),
        ({"methods": []}, "No method"),
        ({"prior_odds": {"N=7": 2}}, "no model 'N=7'"),
        ({"prior_odds": {"N=1": 0}}, "above 0"),
        ({"seed": -1}, "seed"),
        ({"tolerance": -1}, "tolerance"),
    ],
)
def test_bad_requests(arguments, message):
    with pytest.raises(ml.MarglikError, match=message):
        ml.compare(**{"models": decay_models(counts=[1]), **arguments})


def correlated_noise():
    noise = np.convolve(np.random.default_rng(0).standard_normal(123), np.ones(4) / 2, "valid")
    return ml.Data(X, two_decays(sigma=1e-9).y + 0.01 * noise, 0.01)


@pytest.mark.parametrize(
    ("data", "lines", "expected"),
    [
        (two_decays(), 2, []),
        (two_decays(), 1, ["misfits", "correlated"]),
        (ml.Data(X, two_decays().y, 0.005), 2, ["understated by a factor of 1.9"]),
        (ml.Data(X, two_decays().y, 0.02), 2, ["overstated"]),
        (correlated_noise(), 2, ["correlated"]),
    ],
)
def test_checks_of_the_fit(data, lines, expected):
    warnings = ml.compare(decay_models(data, [lines]), methods="laplace").warnings
    assert len(warnings) == len(expected)
    assert all(word in warning for word, warning in zip(expected, warnings, strict=True))


def test_loo_matches_the_exact_leave_one_out():
    result = ml.compare({"line": fits.gaussian_line()}, methods="importance", seed=1, loo=True)
    precision = np.linalg.inv(0.09 * np.eye(60) + 9 + 4 * np.outer(fits.X, fits.X))
    variance = 1 / np.diag(precision)
    expected = stats.norm.logpdf(
        variance * (precision @ (fits.LINE.y - fits.X)), 0, variance**0.5
    ).sum()
    assert result.loo["line"]["elpd"] == pytest.approx(expected, abs=0.2)
    refused = ml.compare(
        {"line": fits.gaussian_line(fits.CORRELATED)}, methods="importance", loo=True
    )
    assert "points are correlated" in str(refused)


def test_averaging_includes_the_spread_between_models():
    data = ml.Data([0, 1], [1.0, 1.0], 2.0)
    models = {f"at {v}": ml.curves.constant(v).given(data) for v in (0.0, 2.0)}
    np.testing.assert_allclose(ml.compare(models, methods="laplace").average([5.0]), [[1], [1]])


def test_averaged_parameters_and_curve_cover_the_truth(comparison):
    mean, error = comparison.average([1.0])
    assert abs(mean[0] - 0.5 * np.exp(-0.4) - 0.4 * np.exp(-3)) < 3 * error[0] < 0.02
    assert comparison.average_parameters()["rate_3"][2] == pytest.approx(
        comparison.probabilities["N=3"]
    )


def test_one_models_penalty_is_not_blamed_on_the_best():
    result = made_up(
        a={"bic": (100, None), "nested": (0, 0.05)},
        b={"bic": (-1113, None, "a penalty"), "nested": (-3, 0.05)},
    )
    assert [result.verdict(name, "bic") for name in result] == ["undecided", "disagrees"]
    assert list(result.to_frame().query("method == 'bic'").off_by) == [0, -1210]
    assert "for b, which changes the strength of evidence; it would" in result.conclusion


@pytest.mark.parametrize(
    ("sampled", "own", "verdict", "changes"),
    [
        (-478, -486, "agrees", "neither"),
        (-478, -300, "disagrees", "neither"),
        (-2, -4, "disagrees", "strength"),
        (-2, 2, "disagrees", "choice"),
    ],
)
def test_an_error_in_a_bayes_factor_is_judged_by_what_it_changes(sampled, own, verdict, changes):
    result = made_up(
        a={"bic": (50, None), "nested": (0, 0.05)},
        b={"bic": (50 + own, None), "nested": (sampled, 0.05)},
    )
    row = result.to_frame().set_index(["model", "method"]).loc["b", "bic"]
    assert (row.verdict, row.changes) == (verdict, changes)
    assert (f"disagrees ({changes})" in result.to_text()) == (verdict == "disagrees")


def test_two_methods_of_one_kind_get_different_seeds():
    def first_draw(model, rng):
        return rng.standard_normal(), 1.0

    one, two = (ml.methods.Custom(lambda *a, n=n: first_draw(*a), name="own") for n in (1, 2))
    models = {"m": ml.Model(lambda a: -a, a=U(0, 1))}
    alone, both = (ml.compare(models, methods=m, seed=1, workers=1)["m"] for m in (one, [one, two]))
    assert alone["own"].seed == both["own"].seed != both["own#2"].seed
    alone, both = (ml.validate(m, ["coin"], workers=1).runs for m in (one, [one, two]))
    assert alone[0]["log_z"] == both[0]["log_z"] != both[1]["log_z"]

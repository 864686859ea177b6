"""Each cause of a miss, on a problem that has that cause alone."""

import numpy as np
import pytest
from scipy import stats
from scipy.special import gammaln

import marglik as ml

PRECISE = ml.methods.Importance(target_error=0.005)
X = np.linspace(0, 10, 200)
NOISE = np.random.default_rng(1).normal(0, 0.01, 200)


def explained(model, method="laplace"):
    result = ml.compare({"m": model}, methods=[method, PRECISE], seed=1)
    causes = result.explain("m", result.methods[0])
    value, sampled = (each.log_z for each in result["m"].values())
    assert sum(causes.values()) == pytest.approx(value - sampled) == causes.miss
    return causes


def assert_alone(causes, **expected):
    expected = {name.replace("_", " "): value for name, value in expected.items()}
    assert {"bounds", "other modes", "shape", *expected} <= set(causes)
    assert dict(causes) == pytest.approx(dict.fromkeys(causes, 0) | expected, abs=0.03)


@pytest.mark.parametrize("edge", [-0.7, 0, 2.5])
def test_a_bound(edge):
    model = ml.Model(
        lambda a, b: -(a**2 + (b - 0.8 * a) ** 2) / 2, a=ml.Uniform(edge, 30), b=ml.Uniform(-30, 30)
    )
    assert_alone(explained(model), bounds=-(max(edge, 0) ** 2) / 2 - stats.norm.logsf(edge))


def test_a_corner_of_correlated_bounds():
    gaussian = stats.multivariate_normal([0.2, 0.1], [[1, -0.7], [-0.7, 1]])
    model = ml.Model(lambda a: gaussian.logpdf(a.T), a=ml.Uniform(0, 20, shape=2))
    inside = stats.multivariate_normal([-0.2, -0.1], gaussian.cov).cdf([0, 0])
    assert_alone(explained(model), bounds=-np.log(inside))


@pytest.mark.parametrize(("share", "width"), [(0.6, 1.0), (0.2, 0.05)])
def test_another_mode(share, width):
    def log_likelihood(a):
        return np.log(
            share * stats.norm.pdf(a, -6, width) + (1 - share) * stats.norm.pdf(a, 6) + 1e-300
        )

    assert_alone(
        explained(ml.Model(log_likelihood, a=ml.Uniform(-20, 20))), other_modes=np.log(share)
    )


def test_heavy_tails_and_a_curved_valley_are_shape():
    model = ml.Model(lambda a: stats.t.logpdf(a, 3), a=ml.Uniform(-300, 300))
    assert_alone(explained(model), shape=stats.t.logpdf(0, 3) + np.log(2 * np.pi * 3 / 4) / 2)
    valley = explained(ml.families.rosenbrock(None).model())
    assert valley["other modes"] == pytest.approx(0, abs=0.01)


def peak(x, height, centre):
    return height * np.exp(-0.5 * ((x - centre) / 0.3) ** 2)


def peaks(line, counts=(1, 2)):
    data = ml.Data(X, peak(X, 1, 3) + peak(X, 0.5, 7) + NOISE, 0.01)
    return {f"N={n}": line.repeat(n).given(data) for n in counts}


LINE = ml.Curve(peak, height=ml.Uniform(0, 2), centre=ml.Uniform(0, 10))


def test_the_volume_of_quickbayes_own_prior():
    methods = [ml.methods.QuickBayes(amplitude_max=20), PRECISE]
    result = ml.compare(peaks(LINE), methods=methods, seed=1)
    causes = result.explain("N=1", "quickbayes")
    assert_alone(causes, prior_volume=np.log(10))
    off_by = result.to_frame().set_index(["model", "method"]).off_by["N=1", "quickbayes"]
    assert (causes.against, causes.miss) == ("N=2", pytest.approx(off_by))
    constant = 200 * np.log(0.01 * np.sqrt(2 * np.pi))
    assert_alone(
        result.explain("N=2", "quickbayes"), prior_volume=-2 * np.log(10), constant=constant
    )


def test_quickbayes_count_of_parameters():
    line = ml.Curve(peak, height=ml.Uniform(0, 20), centre=3.0).repeat(1)
    model = line.given(ml.Data(X, peak(X, 1, 3) + NOISE, 0.01))
    causes = explained(model, ml.methods.QuickBayes(amplitude_max=2))
    assert_alone(causes, parameter_count=np.log(4 * np.pi) / 2, constant=causes["constant"])


def test_the_curvature_of_jtj():
    """At a = 0 the second point adds nothing to JᵀJ, but three times the first to the Hessian."""
    x = np.array([0.0, 1.0])
    curve = ml.Curve(lambda x, a: (1 - x) * a + x * a**2, a=ml.Uniform(-1, 1))
    model = curve.given(ml.Data(x, [0.0, -1.5], 0.02))
    assert_alone(explained(model, ml.methods.Laplace(hessian="jtj")), curvature=np.log(4) / 2)


def test_the_terms_that_bic_drops():
    model = ml.curves.constant(ml.Uniform(-5, 5)).given(ml.Data(X, NOISE, 0.01))
    dropped = -np.log(0.01 * np.sqrt(2 * np.pi))
    assert_alone(explained(model, "bic"), prior_volume=np.log(10), curvature=dropped)
    result = ml.compare(peaks(LINE, [2]), methods=["bic", PRECISE], seed=1)
    assert result.explain("N=2", "bic")["line orders"] == pytest.approx(-gammaln(3))


def test_reports_show_the_causes_of_each_disagreement_also_after_saving(tmp_path):
    model = ml.Model(lambda a: -(a**2) / 2, a=ml.Uniform(0, 9))
    result = ml.compare({"<edge>": model}, methods="laplace,importance", seed=1)
    result.save(tmp_path)
    for each in (result, ml.load(tmp_path)):
        assert each.explain("<edge>", "laplace")["bounds"] == pytest.approx(np.log(2), abs=0.01)
        assert "Why laplace misses on <edge>" in each.to_text()
        assert "Why laplace misses on &lt;edge&gt;" in each.to_html()


def test_what_cannot_be_explained_says_why(tmp_path):
    models = {"m": ml.problems["coin"].model()}
    with pytest.raises(ml.MarglikError, match="Add `importance`"):
        ml.compare(models, methods="laplace").explain("m", "laplace")
    result = ml.compare(models, methods="laplace,importance", seed=1)
    with pytest.raises(ml.MarglikError, match="not a form"):
        result.explain("m", "importance")
    result.save(tmp_path)
    with pytest.raises(ml.MarglikError, match="run the comparison again"):
        ml.load(tmp_path).explain("m", "laplace")


def test_a_slope_without_curvature_on_a_bound():
    causes = explained(ml.Model(lambda a: -5 * a, a=ml.Uniform(0, 10)))
    assert_alone(causes, bounds=causes.miss)
    assert causes.miss > 3


@pytest.mark.parametrize(("crest", "low"), [(np.multiply, 0), (np.hypot, -10)])
def test_a_curved_ridge_is_one_mode(crest, low):
    priors = {name: ml.Uniform(low, 10) for name in "ab"}
    model = ml.Model(lambda a, b: -50 * (crest(a, b) - 3) ** 2, **priors)
    causes = ml.compare({"m": model}, methods="laplace,importance", seed=1).explain("m", "laplace")
    assert causes["other modes"] == pytest.approx(0, abs=0.1)

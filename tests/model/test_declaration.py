import math

import numpy as np
import pytest
from scipy import integrate, stats

import marglik as ml
from marglik.known_answers import fits, integrals
from tests.helpers import U, X, assert_right, two_decays


def decay(x, amplitude, rate):
    return amplitude * np.exp(-rate * x)


LINE = ml.Curve(decay, amplitude=U(0, 1), rate=U(0, 9))


def test_combining_numbers_the_names_that_clash():
    curve = (LINE + LINE) * ml.curves.constant(U(0, 2)) + LINE
    assert list(curve.priors)[:5] == ["amplitude_1", "rate_1", "amplitude_2", "rate_2", "level"]
    values = dict(zip(curve.priors, [1, 2, 3, 4, 5, 6, 7], strict=True))
    expected = 5 * (decay(X, 1, 2) + decay(X, 3, 4)) + decay(X, 6, 7)
    np.testing.assert_allclose(curve(X, **values), expected)


def test_sharing_and_fixing():
    assert list(LINE.repeat(2, shared="rate").priors) == ["amplitude_1", "rate", "amplitude_2"]
    assert list((LINE + LINE).share("rate").priors) == ["amplitude_1", "rate", "amplitude_2"]
    assert list(LINE.repeat(2).given(two_decays()).replace(rate_1=0.4).priors) == [
        "amplitude_1",
        "amplitude_2",
        "rate_2",
    ]
    with pytest.raises(ml.MarglikError, match="two priors"):
        (LINE + ml.Curve(decay, amplitude=1, rate=U(0, 1))).share("rate")


def failing(x, a):
    raise RuntimeError("out of cheese")


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: ml.Curve(decay, amplitude=U(0, 1)), "no prior for rate"),
        (lambda: ml.Curve(decay, amplitude=1, rates=1), "Did you mean 'rate'"),
        (lambda: LINE.repeat(-1), "whole number"),
        (lambda: LINE.repeat(2, shared="speed"), "no free parameter 'speed'"),
        (lambda: ml.Curve(failing, a=U(0, 1)).given(two_decays()), "RuntimeError at a=.*cheese"),
        (
            lambda: ml.Curve(lambda x, a: np.sqrt(a - x), a=U(5, 20)).given(two_decays()),
            "NaN in row .* at a=",
        ),
        (
            lambda: ml.Curve(lambda x, a: a * x[:3], a=U(0, 1)).given(two_decays()),
            "must return 120",
        ),
        (lambda: ml.Curve(lambda x, a: None, a=U(0, 1)).given(two_decays()), "returned None"),
        (lambda: ml.Model(lambda a: np.log(a), a=U(-1, 1)), "NaN or \\+inf at a=-"),
        (lambda: LINE.given(two_decays(), ml.noise.Poisson()), "needs counts"),
        (lambda: LINE.given(two_decays(), ml.Normal(0, 1)), "one positive number"),
        (lambda: ml.evidence(LINE, "laplace"), r"\.given\(data\)"),
        (lambda: ml.evidence(LINE.given(two_decays()), "laplase"), "Did you mean 'laplace'"),
    ],
)
def test_bad_declarations_name_the_cause(make, message):
    with pytest.raises(ml.MarglikError, match=message):
        make()


def branching(x, amplitude, rate):
    return np.array([amplitude * math.exp(-rate * at) if rate > 0 else 0.0 for at in x])


def in_place(x, amplitude, rate):
    rate *= -1
    return amplitude * np.exp(rate * x)


def reducing(x, amplitude, rate):
    return np.max(amplitude) * np.exp(-rate * x)


@pytest.mark.parametrize("function", [branching, in_place, reducing])
def test_a_function_that_cannot_broadcast_gives_the_same_evidence(function):
    model = ml.Curve(function, amplitude=U(0, 2), rate=U(0.01, 5)).given(fits.DECAY)
    result = ml.evidence(model, "importance", seed=1)
    assert_right(result, fits.decay_answer(fits.DECAY))
    assert "does not broadcast" in result.notes[0]


@pytest.mark.parametrize(
    ("function", "linear"),
    [
        (lambda x, a, b: a + b * x, [0, 1]),
        (lambda x, a, b: a * b * x, [0]),
        (lambda x, a, b: a**2 + b * x + 7, [1]),
        (lambda x, a, b: np.minimum(a, 0.999) + np.sin(b * x), []),
    ],
)
def test_linear_parameters_are_found(function, linear):
    found = ml.Curve(function, a=U(0, 1), b=U(0, 1)).given(two_decays())._target.curves.linearity
    assert (list(found.columns) if found else []) == linear


def test_a_kink_that_the_probes_miss_is_caught_at_the_posterior():
    def kinked(x, a):
        return np.where(np.abs(a - 0.3) < 0.004, a + 0.1, a) + 0 * x

    model = ml.Curve(kinked, a=U(0, 1)).given(ml.Data(X, 0.3 + 0 * X, 0.005))
    grid = np.linspace(0.29, 0.31, 20001)
    truth = integrals.log_trapezoid(
        integrals.log_normal(0.3, kinked(X, grid[:, None]), 0.005).sum(1), grid
    )
    for method in ("laplace", "importance"):
        result = ml.evidence(model, method, seed=1)
        assert "like the other parameters" in " ".join(result.notes)
        assert result.status == "suspect" or abs(result.log_z - truth) < 0.1


def test_a_model_with_nothing_free_has_its_likelihood_as_evidence():
    data = two_decays()
    models = {"zero": LINE.repeat(0).given(data), "one": LINE.given(data)}
    result = ml.compare(models, methods=["laplace", "bic", "importance"], seed=1)
    for each in result["zero"].values():
        assert each.log_z == pytest.approx(stats.norm.logpdf(data.y, 0, data.sigma).sum())


def test_a_joint_fit_shares_a_parameter():
    sets = fits.DECAY, fits.FAINT
    model = ml.joint([fits.decay_curve().given(data) for data in sets], shared="rate")
    rates = np.linspace(0.01, 5, 5001)
    shapes = np.exp(-rates[:, None] * fits.X)
    inner = sum(integrals.log_over_amplitude(shapes, data, 0, 2) for data in sets)
    assert list(model.priors) == ["amplitude_1", "rate", "amplitude_2"]
    assert_right(
        ml.evidence(model, "importance", seed=1),
        integrals.log_trapezoid(inner, rates) - np.log(4.99),
    )


def test_lines_shared_across_a_joint_fit_are_counted_once():
    """The plain sum declares the same model without any ordering."""
    sets = two_decays(1), two_decays(2)
    ordered, plain = (
        ml.evidence(
            ml.joint([curve.given(data) for data in sets], shared="rate"), "importance", seed=1
        )
        for curve in (LINE.repeat(2), LINE + LINE)
    )
    assert_right(ordered, plain.log_z, 4 * plain.error)


def test_overflow_is_flagged_and_not_hidden():
    curve = ml.Curve(lambda x, a: np.exp(a * x) / (1 + np.exp(a * x)), a=U(0, 100))
    assert "overflow" in ml.evidence(curve.given(two_decays()), "laplace").reason_kinds


def test_a_function_may_be_undefined_where_the_prior_has_no_mass():
    def correlated(rho):
        return (
            stats.multivariate_normal([0, 0], [[1, rho], [rho, 1]])
            .logpdf([[1, 0.8], [-1, -0.4]])
            .sum()
        )

    def spread(sigma):
        return -math.log(sigma) - 2 / sigma**2

    for function, prior, frozen in (
        (correlated, {"rho": U(-1, 1)}, stats.uniform(-1, 2)),
        (spread, {"sigma": ml.Normal(5, 0.5)}, stats.norm(5, 0.5)),
    ):
        truth = np.mean([np.exp(function(at)) for at in frozen.ppf((np.arange(1000) + 0.5) / 1000)])
        assert_right(ml.evidence(ml.Model(function, **prior), "importance", seed=1), np.log(truth))


def test_pythons_overflow_counts_as_numpys():
    model = ml.Model(lambda b: -math.log(1 + math.exp(-b)) - b**2, b=U(-1000, 1000))
    assert "overflow" in ml.evidence(model, "laplace").reason_kinds


def test_a_vector_parameter_of_a_curve():
    curve = ml.Curve(lambda x, c: c[0] + c[1] * x, c=ml.Normal([0, 1], [3, 2]))
    result = ml.evidence(curve.given(fits.LINE), "importance", seed=1)
    assert_right(result, fits.gaussian_line_answer())
    assert result.draws["c"].shape[2:] == (2,)


def test_a_noise_scale_on_data_with_errors():
    data = ml.Data([0, 1, 2], [1.0, -2.0, 0.5], [1.0, 2.0, 0.5])
    model = LINE.repeat(0).given(data, ml.HalfNormal(2))
    truth = integrate.quad(
        lambda s: stats.norm.pdf(data.y, 0, s * data.sigma).prod() * stats.halfnorm.pdf(s, 0, 2),
        0,
        30,
    )
    assert_right(ml.evidence(model, "importance", seed=1), np.log(truth[0]))

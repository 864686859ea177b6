import numpy as np
import pytest
from scipy import stats

from marglik.sampling.weights import pareto_k


@pytest.mark.parametrize("shape", [-0.3, 0.2, 0.9])
def test_the_shape_of_a_known_tail(shape):
    weights = stats.genpareto(shape).ppf((np.arange(20000) + 0.5) / 20000)
    assert pareto_k(np.log(weights)) == pytest.approx(shape, abs=0.05)


@pytest.mark.parametrize("count", [200, 3000])
def test_it_is_what_arviz_gives(count):
    import arviz

    log_weights = 1.5 * np.random.default_rng(count).standard_normal(count)
    if arviz.__version__.startswith("0."):
        theirs = arviz.psislw(log_weights.copy())[1]
    else:
        from arviz_stats.base import array_stats

        theirs = array_stats.psislw(-log_weights)[1]
    assert pareto_k(log_weights) == pytest.approx(float(theirs), abs=0.02)

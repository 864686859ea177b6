"""The last check of every sampled value: it cannot be far below the mass of one known mode.

It needs only the log posterior and a Gaussian about that mode. So it shares no quantiles,
conditional, ordering or mixture with the samplers, and catches a fault in any of them.
"""

from collections.abc import Callable

import numpy as np

from marglik.common import tally
from marglik.common.arrays import LOG_2PI, Array, jittered_cholesky
from marglik.common.remarks import Reason, unfinished
from marglik.sampling.estimate import Estimate
from marglik.sampling.weights import log_mean, truncated

#: ln of prior times likelihood, for each row of points.
LogDensity = Callable[[Array], Array]
# Correctness: in ln Z, what "far below" is, beyond four of the value's errors.
_FAR = 1.0
# Correctness: the draws from the Gaussian. The heaviest eighth are truncated, to be safe.
_DRAWS = 64


def below_the_mode(
    estimate: Estimate, log_density: LogDensity, mode: Array, covariance: Array
) -> list[Reason]:
    """Return a reason if importance draws about the mode hold far more than the estimate's Z.

    Laplace's approximation is no bound by itself, so it only decides whether to draw.
    """
    factor, most = jittered_cholesky(covariance), estimate.log_z + 4 * estimate.error + _FAR
    log_volume = np.log(np.diag(factor)).sum() + len(mode) * LOG_2PI / 2
    with np.errstate(all="ignore"):
        if not log_density(mode[None])[0] + log_volume > most:
            return []
        if (count := tally.afford(_DRAWS, share=0.5)) < _DRAWS // 4:
            return [unfinished("the check against the mass of the best mode")]
        normal = np.random.default_rng(0).standard_normal((count, len(mode)))
        log_weights = log_density(mode + normal @ factor.T) + np.vecdot(normal, normal) / 2
        value, error = log_mean(truncated(log_weights + log_volume, count // 8))
    if not (least := value - 3 * error) > most:
        return []
    cause = f"The best known mode alone holds at least ln Z = {least:.2f}, far above this value."
    return [Reason("modes", cause, "Run another method.")]

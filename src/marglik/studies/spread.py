"""Whether fewer lines fit as well if each has a spread of rates or widths.

Real samples often have such a spread, and a sum of a few exponentials or Lorentzians follows it to
within the noise. It is no candidate, since it would take the place of every close pair of lines.
"""

import numpy as np
from numpy.polynomial.hermite_e import hermegauss

from marglik.common.arrays import Array
from marglik.model.curve.curves import Curves

# Correctness: the nodes of the Gauss-Hermite rule over ln of the rate. They suit any spread here.
_NODES = 9
# The standard deviation of ln rate at the start, and at most. A wider spread is no one line.
_FIRST_SPREAD, _WIDEST_SPREAD = 0.3, 1.0
# Speed: the evaluations of the least-squares fit, each with its Jacobian.
_MOST_STEPS = 30


def log_likelihood_with_spread(curves: Curves, values: Array, names: list[str]) -> float:
    """Return the highest ln L if the named parameters are log-normal, all with one spread.

    The fit starts from `values`, a row of all the parameters. Those of the noise stay as they are.
    """
    from scipy.optimize import least_squares

    nodes, weights = hermegauss(_NODES)
    free, spread_out = curves.curve_columns, curves.parameters.indices(names)
    lower, upper = np.array([curves.parameters.scalars[at].support for at in free]).T

    def mean(point: Array) -> Array:
        rows = np.tile(values, (_NODES, 1))
        rows[:, free] = point[:-1]
        rows[:, spread_out] *= np.exp(point[-1] * nodes)[:, None]
        return (weights / weights.sum() @ curves.predict(rows))[None]

    def deviances(point: Array) -> Array:
        """Residuals whose squares are twice what each point falls short of a perfect fit."""
        here = mean(point)
        if curves.gaussian:
            return curves.per_point("residuals", here, values[None])[0]
        short = np.nan_to_num(perfect - curves.per_point("terms", here, values[None]), posinf=1e12)
        return (np.sign(curves.y - here) * np.sqrt(2 * np.maximum(short, 0.0)))[0]

    perfect = curves.per_point("terms", curves.y[None], values[None])
    start, ends = np.append(values[free], _FIRST_SPREAD), ([*lower, 0], [*upper, _WIDEST_SPREAD])
    end = least_squares(deviances, start, bounds=ends, x_scale="jac", max_nfev=_MOST_STEPS)
    return float(curves.per_point("terms", mean(end.x), values[None]).sum())

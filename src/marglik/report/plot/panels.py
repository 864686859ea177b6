"""One data set in a panel: its points, and the choice of its axes."""

from typing import Any

import numpy as np

from marglik.common.arrays import Array
from marglik.common.errors import MarglikError

# A curve gets a logarithmic axis if it spans this factor above its noise, and stands above that
# for this share of a decay, or of a line with its wings.
_SPAN, _OF_A_DECAY, _OF_A_LINE = 20, 0.25, 0.6


def draw_data(panel: Any, fit: Any, shown: slice, size: float) -> None:
    """Draw these points with their error bars."""
    x, is_dense = abscissa(fit), len(fit.y) > 40
    sigma = None if fit.sigma is None else fit.sigma[shown]
    look = {"color": "0.55" if is_dense else "0.2", "zorder": 1 if is_dense else 6}
    panel.errorbar(x[shown], fit.y[shown], sigma, fmt="o", ms=size, ecolor="0.82", lw=0.7, **look)


def _noise_floor(fit: Any) -> float:
    """The size of the noise where the curve is low."""
    is_low = fit.curve <= np.median(fit.curve)
    return float(np.std((fit.y - fit.curve)[is_low]))


def suits_log_x(fit: Any) -> bool:
    """Return whether the points are spaced as FCS lags are."""
    x = abscissa(fit)
    return bool(x.min() > 0 and np.median(x) < x.max() / 30)


def suits_log_y(fit: Any) -> bool:
    """Return whether the curve is a decay, or one line with wide wings, over a decade or more."""
    curve, floor = fit.curve[np.argsort(abscissa(fit), kind="stable")], _noise_floor(fit)
    if curve.min() < -2 * floor or curve.max() < _SPAN * max(floor, curve.min()) / 2:
        return False
    top, slack = int(curve.argmax()), 0.01 * np.ptp(curve)
    sides = curve[top:], curve[top::-1]
    has_one_top = all((side <= np.minimum.accumulate(side) + slack).all() for side in sides)
    is_decay = top < len(curve) / 4
    share = _OF_A_DECAY if is_decay else _OF_A_LINE
    return bool(has_one_top and np.mean(curve > floor) > share)


def make_logarithmic(panel: Any, fit: Any, shown: slice) -> None:
    """Give y a logarithmic axis, on which points that fall below it are marked."""
    if not fit.curve.max() > 0:
        raise MarglikError("A logarithmic y needs a curve above 0.")
    lowest = max(fit.curve.min(), _noise_floor(fit), 1e-12 * fit.curve.max()) / 5
    panel.set_yscale("log")
    panel.set_ylim(lowest, 1.6 * max(fit.curve.max(), fit.y.max()))
    below = abscissa(fit)[shown][fit.y[shown] < lowest]
    panel.plot(below, np.full(len(below), 1.08 * lowest), "v", ms=2.5, color="0.55", zorder=1)


def abscissa(fit: Any) -> Array:
    """Return x, or the points' numbers if there are several predictors."""
    return fit.x if fit.x is not None and fit.x.ndim == 1 else np.arange(len(fit.y))

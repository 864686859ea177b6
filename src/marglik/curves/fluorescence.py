"""An exponential convolved with a measured response, by a recursion along its points."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np

from marglik.common.arrays import Array
from marglik.common.errors import MarglikError, require_positive
from marglik.curves.resolution import Resolution
from marglik.model.data import Data, require_data
from marglik.model.declarations.curve import Curve
from marglik.model.priors.derived import as_prior
from marglik.model.priors.prior import Prior

# Correctness: points this near an even grid, as a share of its step, are taken as on it.
_ON_THE_GRID = 1e-3
# Speed: an uneven response is put on an even grid of at most this many steps.
_MOST_STEPS = 2**16
# Speed: a floor under the response, since arithmetic on a decay into denormal numbers is slow.
_ABOVE_DENORMAL = 1e-200


@dataclass(frozen=True, eq=False)
class _Response:
    """On an even grid, with a zero at either end."""

    start: float
    step: float
    height: Array

    @staticmethod
    def of(data: Data) -> "_Response":
        try:
            measured = Resolution.of(data)
        except MarglikError as error:
            text = str(error).replace("resolution", "response").replace("energies", "times")
            raise MarglikError(text) from None
        times, span = measured.energy, np.ptp(measured.energy)
        count = len(times) - 1
        if np.ptp(times - span / count * np.arange(count + 1)) > _ON_THE_GRID * span / count:
            count = min(int(4 * span / np.diff(times).min()), _MOST_STEPS)
        height = np.pad(measured.at(np.linspace(times[0], times[-1], count + 1)), 1)
        step = span / count
        if count == len(times) - 1:
            # Straight lines between the points add step²/6 to its variance, which this takes back.
            sharper = np.convolve(height, [-1 / 12, 7 / 6, -1 / 12], "same")
            height = np.maximum(sharper, np.minimum(height, 0.0))
        return _Response(times[0] - step, step, height / height.sum())

    def lifetime(self, x: Array, amplitude: Any, tau: Any, shift: Any) -> Any:
        shape = np.broadcast_shapes(np.shape(tau), np.shape(shift))
        taus, shifts = (np.broadcast_to(each, shape).ravel() / self.step for each in (tau, shift))
        if not (taus > 0).all():
            raise ValueError("a lifetime must be above 0")
        places = (x - self.start) / self.step
        whole = np.rint(places - places[0])
        is_aligned = np.abs(places - places[0] - whole).max() < _ON_THE_GRID
        nodes, past = np.divmod((places[:1] if is_aligned else places) - shifts[:, None], 1.0)
        is_run = is_aligned and (np.diff(whole) == 1).all()
        if is_run and np.abs(nodes).max() < _MOST_STEPS:
            found = self._along(nodes[:, 0].astype(int), len(x), past, taus[:, None])
        else:  # on the response's own grid, every point lies the same way past a node
            nodes = nodes.astype(int) + (whole.astype(int) if is_aligned else 0)
            found = self._at(nodes, past, taus[:, None])
        return amplitude * found.reshape(*shape[:-1], len(x))

    def pulsed(self, x: Array, amplitude: Any, tau: Any, shift: Any, period: Any) -> Any:
        """A period later the response is over, so the earlier pulses make a geometric series."""
        earlier = self.lifetime(x, amplitude, tau, shift - period) / -np.expm1(-period / tau)
        return self.lifetime(x, amplitude, tau, shift) + earlier

    def scattered_light(self, x: Array, scatter: Any, shift: Any) -> Any:
        times = self.start + self.step * np.arange(len(self.height))
        return scatter / self.step * np.interp(x - shift, times, self.height)

    def _along(self, firsts: Array, count: int, past: Array, taus: Array) -> Array:
        """`_at` for `count` nodes in a row from each of `firsts`, by one filter for each row."""
        from scipy.signal import lfilter

        (kept, old, new), (left, older, newer) = _gains(1.0, taus), _gains(past, taus)
        taps = np.hstack([newer, older + left * new - kept * newer, left * old - kept * older])
        poles, before = np.hstack([np.ones(kept.shape), -kept]), max(-firsts.min() - 1, 0)
        after = max(firsts.max() + count + 1 - len(self.height), 0)
        height = np.pad(self.height, (before, after)) + _ABOVE_DENORMAL
        rows = zip(taps, poles, (firsts + before + 1).tolist(), strict=True)
        return np.array([lfilter(b, a, height[: at + count])[at:] for b, a, at in rows])

    def _at(self, nodes: Array, past: Array, taus: Array) -> Array:
        """`past` these nodes, with that and the lifetimes in steps. Each has a row."""
        from scipy.signal import lfilter

        height, last = self.height[: max(nodes.max(), 0) + 2], len(self.height) - 1
        steps = np.hstack(_gains(1.0, taus))
        at_nodes = np.array([lfilter([new, old], [1.0, -kept], height) for kept, old, new in steps])
        inside = nodes.clip(0, last)
        kept, older, newer = _gains(past, taus)
        found = kept * np.take_along_axis(at_nodes, inside, 1) + older * height[inside]
        found += newer * height.take(inside + 1, mode="clip")
        if nodes.max() > last:
            found *= np.exp((inside - np.maximum(nodes, 0)) / taus)
        return found if nodes.min() >= 0 else np.where(nodes < 0, 0.0, found)


def _gains(past: Any, tau: Array) -> tuple[Any, Any, Any]:
    """What is left of the convolution at a node, and what the heights at it and the next add."""
    lost = -np.expm1(-past / tau)
    newer = tau * (past - tau * lost)
    return 1 - lost, tau * lost - newer, newer


_RESPONSES: WeakKeyDictionary[Data, _Response] = WeakKeyDictionary()


def lifetime(
    response: Data | None, amplitude: Any, tau: Any, shift: Any = 0.0, period: Any = None
) -> Curve:
    """y = amplitude ∫ R(t − shift) exp(−(x − t) / tau) dt over t < x.

    Parameters
    ----------
    response : Data or None
        The instrument's response R, interpolated between its points and of unit area. None is an
        instant at 0, which gives a plain exponential from x = shift on.
    amplitude
        The height that the decay would start from, were the response an instant.
    tau, shift
        The lifetime, and the delay of the response, in the units of x.
    period : optional
        The time between pulses, if the earlier ones are still decaying. It needs a response, which
        like the data must lie within one period.

    Examples
    --------
    >>> x = np.linspace(0, 20, 201)
    >>> response = ml.Data(x, np.exp(-0.5 * ((x - 2) / 0.2) ** 2))
    >>> curve = ml.curves.lifetime(response, ml.Uniform(0, 1), ml.Uniform(0.1, 5))
    >>> list(curve.priors)
    ['amplitude', 'tau']
    """
    priors = {"amplitude": amplitude, "tau": tau, "shift": shift}
    if period is None:
        return Curve(_tail if response is None else _response(response).lifetime, **priors)
    given = as_prior("period", period)
    require_positive("period", shortest := given.support[0] if isinstance(given, Prior) else period)
    if response is None:
        raise MarglikError(
            "A period needs a response. In a tail fit it only scales the amplitudes."
        )
    if (span := float(np.ptp(require_data(response).x))) > shortest:
        raise MarglikError(
            f"The response spans {span:g}, which is more than the period of {shortest:g}. Keep "
            "only one period of it, as it is in its file, or check the period's unit."
        )
    return Curve(_response(response).pulsed, **priors, period=period)


def scattered_light(response: Data, scatter: Any, shift: Any = 0.0) -> Curve:
    """y = scatter R(x − shift): light of the pulse itself, which passes for a short lifetime.

    Parameters
    ----------
    response : Data
        As for `lifetime`.
    scatter
        Its area, in units of x times y.
    shift
        The delay of the response. ``.share("shift")`` makes it that of the lifetimes.

    Examples
    --------
    >>> x = np.linspace(0, 20, 201)
    >>> response = ml.Data(x, np.exp(-0.5 * ((x - 2) / 0.2) ** 2))
    >>> list(ml.curves.scattered_light(response, ml.Uniform(0, 1)).priors)
    ['scatter']
    """
    return Curve(_response(response).scattered_light, scatter=scatter, shift=shift)


def _response(data: Data) -> _Response:
    if require_data(data) not in _RESPONSES:
        _RESPONSES[data] = _Response.of(data)
    return _RESPONSES[data]


def _tail(x: Array, amplitude: Any, tau: Any, shift: Any) -> Any:
    return amplitude * (x >= shift) * np.exp(-np.abs(x - shift) / tau)


def _lines(parameters: Mapping[str, float]) -> dict[str, tuple[float, float]]:
    """The amplitude and lifetime of each line, by the number that ends their names."""
    ends = [name.removeprefix("tau") for name in parameters if name.split("_")[0] == "tau"]
    own = [end for end in ends if f"amplitude{end}" in parameters]
    return {end: (parameters[f"amplitude{end}"], parameters[f"tau{end}"]) for end in own}


def mean_lifetime(parameters: Mapping[str, float], power: int = 1) -> float:
    """Weighted by intensity, or with the power 0 by amplitude."""
    lines = _lines(parameters).values()
    total = sum(amplitude * tau**power for amplitude, tau in lines)
    return sum(a * tau ** (power + 1) for a, tau in lines) / total if total else float("nan")


def intensity_share(line: int, parameters: Mapping[str, float]) -> float:
    areas = {end: amplitude * tau for end, (amplitude, tau) in _lines(parameters).items()}
    return areas.get(f"_{line}", np.nan) / (sum(areas.values()) or np.nan)

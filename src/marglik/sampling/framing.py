"""Learning a `Frame` from draws, their gradients and a few Hessians."""

from dataclasses import replace
from functools import cached_property

import numpy as np

from marglik.common.arrays import Array, jittered_cholesky
from marglik.fitting.hessians import Pattern
from marglik.model.parameters import Parameters
from marglik.sampling.audit import thinned
from marglik.sampling.frame import Frame, Spread
from marglik.spaces.space import Space

# Every number here bears on speed alone, since any frame gives the right answer in the end.
# The most coordinates that count as few, and the most for which a full spread is worked out.
_MOST_FEW, _MOST_FULL = 12, 2500
# Draws at which gradients are taken, and the share of all draws kept back to choose a frame by.
_GRADIENTS, _KEPT_BACK = 300, 0.25
# Draws for each coordinate from which their own covariance is worth trying.
_DRAWS_EACH = 15
# Steps for a Hessian and for a gradient, in standard deviations, and the flattest axis allowed.
_STEP, _SLOPE_STEP, _FLATTEST = 1e-3, 1e-6, 1e-9
# The most by which gradients narrow and widen the few of chains that have not mixed.
_RESCALING = (1e-3, 4.0)
_JITTERS = (1e-12, 1e-8, 1e-4)


def few_and_many(parameters: Parameters) -> tuple[Array, Array]:
    """The smallest variables, which may set the widths of the others, and those others."""
    variables = sorted((parameters.indices([name]) for name in parameters.priors), key=len)
    count = int((np.cumsum([len(each) for each in variables[:-1]]) <= _MOST_FEW).sum())
    few = np.concatenate([np.empty(0, dtype=int), *variables[:count]])
    return few, np.concatenate(variables[count:])


def spreads_of(points: Array) -> Array:
    return points.std(axis=0) + np.spacing(np.abs(points[0])) + 1e-100


def slopes_at(space: Space, points: Array, widths: Array) -> Array:
    return np.array([space.gradient(point, _SLOPE_STEP * widths)[1] for point in points])


class Framer:
    """It keeps the Hessian's pattern of zeros from one frame to the next."""

    def __init__(self, space: Space, points: Array) -> None:
        self._space, self._typical, self._widths = space, points[-1], spreads_of(points)
        self._few, self._many = few_and_many(space.target.parameters)

    def _downhill(self, point: Array, many: Array) -> Array:
        point = point.copy()
        point[self._many] = many
        return -self._space.gradient(point, _SLOPE_STEP * self._widths)[1][self._many]

    @cached_property
    def _pattern(self) -> Pattern:
        point, widths = self._typical, self._widths[self._many]
        return Pattern.of(lambda many: self._downhill(point, many), point[self._many], widths / 10)

    def _hessian(self, point: Array) -> Array:
        many, steps = point[self._many], _STEP * self._widths[self._many]
        here = self._downhill(point, many)
        return self._pattern.entries(lambda each: self._downhill(point, each), many, steps, here)

    def frame(self, chains: Array, has_mixed: bool = True) -> Frame:
        """Of several, the one under which some later draws are likeliest.

        Chains that have not mixed say nothing of the spread of the many, so the Hessian gives it.
        """
        count = max(2, int((1 - _KEPT_BACK) * chains.shape[1]))
        points, later = np.concatenate(chains[:, :count]), np.concatenate(chains[:, count - 1 :])
        self._widths = spreads_of(points)
        with np.errstate(all="ignore"):
            frames = self._candidates(points, has_mixed)
            scores = [each.log_density(later).mean() for each in frames]
        return frames[int(np.argmax(np.nan_to_num(scores, nan=-np.inf)))]

    def _candidates(self, points: Array, has_mixed: bool) -> list[Frame]:
        few, many = self._few, self._many
        offsets = points[:, few] - points[:, few].mean(axis=0)
        covariance = offsets.T @ offsets / len(points) + np.diag(1e-6 * self._widths[few] ** 2)
        blank = Frame.diagonal(points[:, many].mean(axis=0), self._widths[many])
        plain = replace(
            blank,
            few=few,
            many=many,
            centre=points[:, few].mean(axis=0),
            root=jittered_cholesky(covariance, _JITTERS),
            growth=np.zeros((len(many), len(few))),
        )
        plain = _by_draws(plain, points)
        grown = _by_draws(replace(plain, growth=self._growth(plain)), points)
        frames = [plain, grown] if len(few) else [plain]
        spread = self._spread(self._hessian(plain.place(np.zeros(points.shape[1]))))
        if spread is None:
            return frames
        sample = thinned(points, _GRADIENTS)
        slopes = slopes_at(self._space, sample, self._widths)
        curved = [_by_slopes(replace(each, spread=spread), sample, slopes) for each in frames]
        return frames + curved if has_mixed else [_rescaled(f, sample, slopes) for f in curved]

    def _growth(self, frame: Frame) -> Array:
        """From the Hessian's diagonal, a standard deviation either way along each of the few."""
        growth, size = np.zeros(frame.growth.shape), self._space.dimension
        for axis, move in enumerate(np.eye(len(self._few), size)):
            ahead, behind = (
                self._pattern.diagonal(self._hessian(frame.place(each))) for each in (move, -move)
            )
            growth[:, axis] = np.where((ahead > 0) & (behind > 0), np.log(behind / ahead) / 4, 0.0)
        return np.where(np.isfinite(growth), growth, 0.0)

    def _spread(self, entries: Array) -> Spread | None:
        widths = 1 / np.sqrt(np.abs(self._pattern.diagonal(entries)))
        if not (np.isfinite(entries).all() and np.isfinite(widths).all()):
            return None
        if len(widths) > _MOST_FULL:
            return Spread.diagonal(widths)
        bends, axes = np.linalg.eigh(self._pattern.matrix(entries) * np.outer(widths, widths))
        return Spread(widths, axes, 1 / np.sqrt(np.maximum(np.abs(bends), _FLATTEST)))


def _regressed(frame: Frame, few: Array, own: Array) -> Frame:
    mean, *lean = np.linalg.lstsq(np.c_[np.ones(len(few)), few], own)[0]
    return replace(frame, mean=mean, lean=np.reshape(lean, frame.growth.shape[::-1]).T.copy())


def _by_draws(frame: Frame, points: Array) -> Frame:
    """The mean, the lean and the spread of the many, from their draws alone."""
    few = frame.white_few(points)
    own = np.nan_to_num(points[:, frame.many] * np.exp(-few @ frame.growth.T))
    frame = _regressed(frame, few, own)
    rest = own - frame.mean - few @ frame.lean.T
    widths = spreads_of(rest)
    if len(points) < _DRAWS_EACH * len(widths) or not np.isfinite(widths).all():
        return replace(frame, spread=Spread.diagonal(widths))
    variances, axes = np.linalg.eigh((rest / widths).T @ (rest / widths) / len(points))
    return replace(frame, spread=Spread(widths, axes, np.sqrt(np.maximum(variances, _FLATTEST))))


def _by_slopes(frame: Frame, points: Array, slopes: Array) -> Frame:
    """A Newton step from each draw lands on the conditional mean, with little of its noise."""
    few = frame.white_few(points)
    scales = np.exp(few @ frame.growth.T)
    steps = frame.spread.covariance_times(slopes[:, frame.many] * scales)
    return _regressed(frame, few, np.nan_to_num(points[:, frame.many] / scales + steps))


def _rescaled(frame: Frame, points: Array, slopes: Array) -> Frame:
    """Draws that are too wide in one of the few have a gradient that is as much too large."""
    rows = zip(frame.whiten(points), points, slopes, strict=True)
    pulls = np.array([frame.pull(*row)[: len(frame.few)] for row in rows])
    scales = np.clip(np.nan_to_num(pulls.std(axis=0) ** -0.5, nan=1.0), *_RESCALING)
    return replace(
        frame, root=frame.root * scales, growth=frame.growth * scales, lean=frame.lean * scales
    )

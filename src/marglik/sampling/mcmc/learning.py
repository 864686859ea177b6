"""Learning a `Frame` from draws, their gradients and a few Hessians."""

from dataclasses import replace
from functools import cached_property, partial

import numpy as np

from marglik.common.arrays import Array, jittered_cholesky, thinned
from marglik.fitting.hessian import Pattern
from marglik.model.parameters import Parameters
from marglik.sampling.mcmc.reparameterisation import Frame, Spread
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
# The lean has products of the few given this many draws for each term; its ridge.
_POINTS_A_TERM, _RIDGE = 4, 1e-9
# A floor stays this far under every precision seen, or the growth above it would be all noise.
_HIGHEST_FLOOR = 0.999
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
        plain = replace(
            Frame.diagonal(points[:, many].mean(axis=0), self._widths[many]),
            few=few,
            many=many,
            centre=points[:, few].mean(axis=0),
            root=jittered_cholesky(covariance, _JITTERS),
            growth=np.zeros((len(few), len(many))),
            lean=np.zeros((1 + len(few), len(many))),
        )
        plain = _by_draws(plain, points)
        entries = self._hessian(plain.place(np.zeros(points.shape[1])))
        frames = [plain]
        if len(few):
            frames.append(_by_draws(self._grown(plain, self._pattern.diagonal(entries)), points))
        if (spread := self._spread(entries)) is None:
            return frames
        sample = thinned(points, _GRADIENTS)
        slopes = slopes_at(self._space, sample, self._widths)
        curved = [_by_slopes(replace(each, spread=spread), sample, slopes) for each in frames]
        if not has_mixed:
            return [_rescaled(each, sample, slopes) for each in curved]
        terms = (len(few) + 1) * (len(few) + 2) // 2
        if len(few) and len(sample) > _POINTS_A_TERM * terms:
            bent = replace(curved[-1], lean=np.zeros((terms, len(many))))
            curved.append(_by_slopes(bent, sample, slopes))
        return frames + curved

    def _grown(self, frame: Frame, here: Array) -> Frame:
        """From the Hessian's diagonal, a standard deviation either way along each of the few."""
        moves = np.eye(len(self._few), self._space.dimension)
        ahead, behind = (
            np.array([self._pattern.diagonal(self._hessian(frame.place(m))) / here for m in each])
            for each in (moves, -moves)
        )
        # Three values fix the floor, and the axis along which they differ most does so best.
        most = np.argmax(np.nan_to_num(np.abs(ahead - behind)), axis=0), np.arange(len(here))
        floor = (ahead[most] * behind[most] - 1) / (ahead[most] + behind[most] - 2)
        lowest = np.minimum(ahead, behind).min(axis=0)
        floor = np.nan_to_num(np.clip(floor, 0.0, _HIGHEST_FLOOR * np.clip(lowest, 0.0, 1.0)))
        growth = np.log((ahead - floor) / (behind - floor)) / 2
        return replace(frame, floor=floor, growth=np.where(np.isfinite(growth), growth, 0.0))

    def _spread(self, entries: Array) -> Spread | None:
        widths = 1 / np.sqrt(np.abs(self._pattern.diagonal(entries)))
        if not (np.isfinite(entries).all() and np.isfinite(widths).all()):
            return None
        if len(widths) > _MOST_FULL:
            return Spread.diagonal(widths)
        bends, axes = np.linalg.eigh(self._pattern.matrix(entries) * np.outer(widths, widths))
        return Spread(widths, axes, 1 / np.sqrt(np.maximum(np.abs(bends), _FLATTEST)))


def _regressed(frame: Frame, few: Array, means: Array) -> Frame:
    """The lean, by least squares for each of the many, from noisy values of their means."""
    terms, (shrinking, width) = frame.terms(few), frame.factors(few)
    weights, size = np.nan_to_num(shrinking / width), terms.shape[1]
    squares = (terms[:, :, None] * terms[:, None]).reshape(len(terms), -1)
    normal = ((weights**2).T @ squares).reshape(-1, size, size) + _RIDGE * np.eye(size)
    sums = (weights * np.nan_to_num(means / width)).T @ terms
    return replace(frame, lean=np.linalg.solve(normal, sums[..., None])[..., 0].T.copy())


def _by_draws(frame: Frame, points: Array) -> Frame:
    """The lean and the spread of the many, from their draws alone."""
    frame = _regressed(frame, frame.white_few(points), points[:, frame.many])
    rest = frame.offsets(points)
    widths = spreads_of(rest)
    if len(points) < _DRAWS_EACH * len(widths) or not np.isfinite(widths).all():
        return replace(frame, spread=Spread.diagonal(widths))
    variances, axes = np.linalg.eigh((rest / widths).T @ (rest / widths) / len(points))
    return replace(frame, spread=Spread(widths, axes, np.sqrt(np.maximum(variances, _FLATTEST))))


def _by_slopes(frame: Frame, points: Array, slopes: Array) -> Frame:
    """A Newton step from each draw lands on the conditional mean, with little of its noise."""
    few = frame.white_few(points)
    width = frame.factors(few)[1]
    steps = width * frame.spread.covariance_times(width * slopes[:, frame.many])
    return _regressed(frame, few, points[:, frame.many] + steps)


def _rescaled(frame: Frame, points: Array, slopes: Array) -> Frame:
    """Draws that are too wide in one of the few have a gradient that is as much too large."""
    pulls = [
        frame.carried(white, partial(_known, slope))[1][: len(frame.few)]
        for white, slope in zip(frame.whiten(points), slopes, strict=True)
    ]
    scales = np.clip(np.nan_to_num(np.std(pulls, axis=0) ** -0.5, nan=1.0), *_RESCALING)
    growth, lean = frame.growth * scales[:, None], frame.lean * np.r_[1, scales][:, None]
    return replace(frame, root=frame.root * scales, growth=growth, lean=lean)


def _known(slope: Array, _: Array) -> tuple[float, Array]:
    return 0.0, slope

"""Learning a `Reparameterisation` from draws, their gradients and a few Hessians.

Every number here bears on speed alone, since any map gives the right answer in the end.
"""

from dataclasses import dataclass, replace

import numpy as np

from marglik.common.arrays import Array, eigen, jittered_cholesky, standard_deviations, thinned
from marglik.fitting.hessian import Pattern
from marglik.model.parameters import Parameters
from marglik.sampling.mcmc.reparameterisation import CovarianceRoot, Reparameterisation
from marglik.spaces.space import Space


@dataclass(frozen=True)
class _Tuning:
    #: The most global parameters, and the most local ones that get a full covariance.
    most_global: int = 12
    most_full: int = 2500
    #: The draws at which gradients are taken.
    gradients: int = 300
    #: Draws for each local parameter from which their own covariance is worth trying.
    draws_each: int = 15


_TUNING = _Tuning()


def global_and_local(parameters: Parameters) -> tuple[Array, Array]:
    """Return the columns of the smallest variables, which may scale the others, and of those."""
    variables = sorted((parameters.indices([name]) for name in parameters.priors), key=len)
    count = int((np.cumsum([len(each) for each in variables[:-1]]) <= _TUNING.most_global).sum())
    return np.concatenate([variables[0][:0], *variables[:count]]), np.concatenate(variables[count:])


class Learner:
    """Learns one map after another in a space. A `first` one stays among the candidates."""

    def __init__(self, space: Space, first: Reparameterisation | None = None) -> None:
        self._space, self._known = space, [first] if first else []
        self._globals, self._locals = global_and_local(space.target.parameters)
        self._pattern: Pattern | None = None

    def learn(self, chains: Array, has_mixed: bool = True) -> Reparameterisation:
        """Return, of several maps, the one under which the last quarter of the draws is likeliest.

        `chains` is (chain, draw, coordinate). If they have not mixed they say nothing of the local
        parameters' covariance, which then comes from the Hessian alone.
        """
        count = max(2, int(0.75 * chains.shape[1]))
        points, later = np.concatenate(chains[:, :count]), np.concatenate(chains[:, count - 1 :])
        self._widths = standard_deviations(points)
        with np.errstate(all="ignore"):
            maps = self._candidates(points, has_mixed) + self._known
            fits = [each.log_density(later).mean() for each in maps]
        return maps[int(np.argmax(np.nan_to_num(fits, nan=-np.inf)))]

    def _hessian(self, point: Array) -> tuple[Pattern, Array]:
        """Minus the Hessian in the local parameters. Its zeros are found at the first point."""

        def minus_gradient(local: Array) -> Array:
            moved = point.copy()
            moved[self._locals] = local
            return -self._space.gradients(moved[None], self._widths)[0, self._locals]

        local, widths = point[self._locals], self._widths[self._locals]
        self._pattern = pattern = self._pattern or Pattern.of(minus_gradient, local, widths / 10)
        return pattern, pattern.entries(minus_gradient, local, 1e-3 * widths, minus_gradient(local))

    def _candidates(self, points: Array, has_mixed: bool) -> list[Reparameterisation]:
        count, size = len(self._globals), len(self._locals)
        offsets = points[:, self._globals] - (centre := points[:, self._globals].mean(axis=0))
        padding = np.diag(1e-6 * self._widths[self._globals] ** 2)
        root = jittered_cholesky(offsets.T @ offsets / len(points) + padding)
        blank = np.zeros(size), np.zeros((count, size)), np.zeros((1 + count, size))
        local_root = CovarianceRoot.diagonal(self._widths[self._locals])
        plain = Reparameterisation(self._globals, self._locals, centre, root, *blank, local_root)
        maps = [plain := _by_draws(plain, points)]
        if not self._pattern:  # at a draw, since the centre may lie where some entries vanish
            self._hessian(points[-1])
        pattern, entries = self._hessian(plain.place(np.zeros(count + size)))
        diagonal = pattern.diagonal(entries)
        if count:
            maps.append(_by_draws(self._with_growth(plain, diagonal), points))
        if not (np.isfinite(entries).all() and diagonal.all()):
            return maps
        local_root = CovarianceRoot.diagonal(1 / np.sqrt(np.abs(diagonal)))
        if size <= _TUNING.most_full:
            local_root = CovarianceRoot.of_precision(pattern.matrix(entries))
        sample = thinned(points, _TUNING.gradients)
        known = sample, self._space.gradients(sample, self._widths)
        curved = [_by_gradients(replace(each, local_root=local_root), *known) for each in maps]
        if not has_mixed:
            return [_rescaled(each, *known) for each in curved]
        terms = (count + 1) * (count + 2) // 2
        if count and len(sample) > 4 * terms:  # enough draws for the products of δ
            quadratic = replace(curved[-1], coefficients=np.zeros((terms, size)))
            curved.append(_by_gradients(quadratic, *known))
        return maps + curved

    def _with_growth(self, plain: Reparameterisation, here: Array) -> Reparameterisation:
        """The floor and growth, from the Hessian's diagonal at δ = ±1 along each axis."""
        moves = np.eye(len(self._globals), self._space.dimension)
        hessians = map(self._hessian, plain.place(np.vstack([moves, -moves])))
        ahead, behind = np.split(np.array([each.diagonal(at) / here for each, at in hessians]), 2)
        # Three values fix the floor, and the axis along which they differ most does so best.
        most = np.argmax(np.nan_to_num(np.abs(ahead - behind)), axis=0), np.arange(len(here))
        floor = (ahead[most] * behind[most] - 1) / (ahead[most] + behind[most] - 2)
        # It stays just under every precision seen, or the growth above it would be all noise.
        highest = 0.999 * np.minimum(ahead, behind).min(axis=0).clip(0.0, 1.0)
        floor = np.nan_to_num(np.clip(floor, 0.0, highest))
        growth = np.log((ahead - floor) / (behind - floor)) / 2
        return replace(plain, floor=floor, growth=np.where(np.isfinite(growth), growth, 0.0))


def _regressed(given: Reparameterisation, delta: Array, means: Array) -> Reparameterisation:
    """The coefficients, by weighted least squares on noisy values of each local mean."""
    terms, (shrinkage, width) = given.terms(delta), given.scaling(delta)
    weights, size = np.nan_to_num(shrinkage / width), terms.shape[1]
    squares = (terms[:, :, None] * terms[:, None]).reshape(len(terms), -1)
    normal = ((weights**2).T @ squares).reshape(-1, size, size) + 1e-9 * np.eye(size)
    sums = (weights * np.nan_to_num(means / width)).T @ terms
    return replace(given, coefficients=np.linalg.solve(normal, sums[..., None])[..., 0].T.copy())


def _by_draws(given: Reparameterisation, points: Array) -> Reparameterisation:
    """The local means and covariance, from their draws alone."""
    given = _regressed(given, given.delta(points), points[:, given.locals])
    widths = standard_deviations(residuals := given.residuals(points))
    if len(points) < _TUNING.draws_each * len(widths) or not np.isfinite(widths).all():
        return replace(given, local_root=CovarianceRoot.diagonal(widths))
    variances, axes = eigen((residuals / widths).T @ (residuals / widths) / len(points))
    return replace(given, local_root=CovarianceRoot(widths, axes, np.sqrt(variances.clip(1e-12))))


def _by_gradients(given: Reparameterisation, points: Array, gradients: Array) -> Reparameterisation:
    """The local means: a Newton step from each draw lands on its mean, with little of its noise."""
    root, delta = given.local_root, given.delta(points)
    widths = given.scaling(delta)[1] * root.widths
    moves = widths * root.stretched(widths * gradients[:, given.locals], 2)
    return _regressed(given, delta, points[:, given.locals] + moves)


def _rescaled(given: Reparameterisation, points: Array, gradients: Array) -> Reparameterisation:
    """The map with δ rescaled: draws that are too wide have a gradient as much too large."""
    by_delta = [
        given.pulled_back(white, lambda _, known=known: (0.0, known))[1][: len(given.globals)]  # type: ignore[misc]
        for white, known in zip(given.whiten(points), gradients, strict=True)
    ]
    scales = np.nan_to_num(np.std(by_delta, axis=0) ** -0.5, nan=1.0).clip(1e-3, 4.0)
    growth, coefficients = (
        given.growth * scales[:, None],
        given.coefficients * np.r_[1, scales][:, None],
    )
    return replace(given, root=given.root * scales, growth=growth, coefficients=coefficients)

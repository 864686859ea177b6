"""Finding a model's latent Gaussian effects from its gradient, however they were written.

A variable is an effect if its prior is Gaussian and the posterior stays log-concave in it and the
effects before it. That takes in means and slopes, and leaves out scales.
"""

from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property

import numpy as np

from marglik.common.arrays import Array
from marglik.fitting.hessian import Pattern
from marglik.fitting.latent.inner import Effects, Span
from marglik.fitting.latent.quadrature import MOST_DIMENSIONS
from marglik.fitting.latent.sparse_cholesky import Elimination
from marglik.model.targets.abilities import LogDensity, Origin
from marglik.model.targets.target import Target

# Speed: the outer Hessian takes the square of this many solves.
MOST_HYPERPARAMETERS = 30
# Correctness: test points lie this many reaches out. The short ones serve where the long overflow.
_RADII = (1.5, 0.5, 0.05, 0.002)
# Correctness: the share of its size by which a linear gradient may miss the mean of its ends.
_LINEAR = 1e-7
# Speed: a variable with no more entries than this may as well be a hyperparameter.
_FEW = 4
# Correctness: with the likelihood to this power, the prior cannot hide a product of two effects.
_STRESS = 100.0
# Correctness: steps for the test of concavity, in reaches, and its allowance for their error.
_STEP, _ALLOWANCE = 1e-5, 1e-5
# Speed: gradients for that test, and the fewest and most points that they go to.
_GRADIENTS, _FEWEST_POINTS, _MOST_POINTS = 600, 4, 16
# Speed: with more colours than this, a span of Hessians is worth learning.
_MANY_COLOURS = 30
_NO_HYPERPARAMETERS = "The model has no hyperparameters beside its effects. Use `laplace`."
_NO_EFFECTS = (
    "The model has no latent effects: no vector with a Gaussian prior in which the posterior is "
    "log-concave."
)


def find_effects(target: Target) -> Effects | str:
    """The effects, or why there are none to integrate out."""
    sizes = [np.size(columns) for columns in target.parameters.columns.values()]
    if target.pseudo_prior and (len(sizes) == 1 or max(sizes) == 1):  # known without a gradient
        return _NO_HYPERPARAMETERS if max(sizes) > 1 else _NO_EFFECTS
    gradient, origin = target.gradient, target.origin
    if not (gradient and origin):
        return "It needs a model from from_pymc that has a gradient."
    with np.errstate(all="ignore"):
        return _Finder(target, gradient, origin).effects()


class _Finder:
    def __init__(self, target: Target, gradient: LogDensity, origin: Origin) -> None:
        self.gradient, self.origin, self.parameters = gradient, origin, target.parameters
        self.names = dict(zip(target.parameters.priors, target.free_variables, strict=True))
        self.rng = np.random.default_rng(0)  # fixed: a closed form does not depend on a seed
        self.pairs = [(self.point(radius), self.point(radius)) for radius in _RADII]
        self.candidates = sorted(
            (name for name in self.names if self._may_be_effect(name)),
            key=lambda name: -len(self.parameters.indices([name])),
        )
        self._hessians: dict[float, list[Array]] = {}

    def point(self, radius: float) -> Array:
        origin = self.origin
        return origin.start + radius * origin.reach * self.rng.uniform(-1, 1, len(origin.start))

    def _may_be_effect(self, name: str) -> bool:
        columns = self.parameters.indices([name])
        is_scale = len(columns) <= _FEW and self.origin.is_transformed[columns].any()
        return not is_scale and self.is_linear([name], inverse_temperature=0.0)

    def is_linear(self, names: list[str], inverse_temperature: float) -> bool:
        """Whether the gradient by these variables is linear in them."""
        columns, verdicts = self.parameters.indices(names), []
        for first, second in self.pairs:
            rows = np.tile(first, (3, 1))
            rows[1:, columns] = second[columns], (first + second)[columns] / 2
            one, other, middle = slopes = np.array(
                [self.gradient(row, inverse_temperature)[1][columns] for row in rows]
            )
            if np.isfinite(slopes).all():
                size = np.abs(slopes).max(axis=0)
                bend = np.abs(one + other - 2 * middle)
                verdicts.append((bend <= _LINEAR * (size + np.median(size))).all())
        return bool(verdicts) and all(verdicts)

    def _of(self, names: list[str], is_gaussian: bool) -> Effects:
        columns, reach = self.parameters.indices(names), self.origin.reach
        others = np.setdiff1d(np.arange(len(reach)), columns)
        values = next(
            (row for row, _ in self.pairs[1:] if np.isfinite(self.gradient(row)[1]).all()),
            self.origin.start,
        )

        def slope(effects: Array) -> Array:
            moved = values.copy()
            moved[columns] = effects
            return self.gradient(moved)[1][columns]

        pattern = Pattern.of(slope, values[columns], _RADII[-1] * reach[columns])
        return Effects(
            self.gradient,
            tuple(self.names[name] for name in names),
            columns,
            others,
            is_gaussian,
            pattern,
            Elimination(pattern),
            self.origin.start,
            reach[columns] * (1.0 if is_gaussian else _STEP),
        )

    @cached_property
    def _all(self) -> Effects:
        return self._of(self.candidates, is_gaussian=False)

    def is_concave(self, names: list[str], inverse_temperature: float) -> bool:
        every = self._all
        if inverse_temperature not in self._hessians:
            count = np.clip(_GRADIENTS // len(every.pattern.masks), _FEWEST_POINTS, _MOST_POINTS)
            points = [self.point(radius) for radius in np.resize(_RADII, count)]
            self._hessians[inverse_temperature] = [
                every.curvature(each, inverse_temperature=inverse_temperature) for each in points
            ]
        kept = np.flatnonzero(np.isin(every.columns, self.parameters.indices(names)))
        pattern, inside = every.pattern.among(kept)
        allowance = 1 + _ALLOWANCE * (pattern.rows == pattern.columns)
        elimination = Elimination(pattern)
        finite = [
            each[inside] for each in self._hessians[inverse_temperature] if np.isfinite(each).all()
        ]
        return bool(finite) and all(elimination.factor(each * allowance) for each in finite)

    def chosen(self) -> tuple[list[str], bool]:
        """The variables, the largest first, and whether they are exactly Gaussian together."""
        names: list[str] = []
        is_gaussian = True
        for name in self.candidates:
            more, size = [*names, name], len(self.parameters.indices([name]))
            if (size == 1 and not names) or not self.is_linear(more, inverse_temperature=0.0):
                continue
            if is_gaussian and self.is_linear(more, inverse_temperature=1.0):
                names = more
            elif not (is_gaussian and names and size <= _FEW) and self.is_concave(
                more, _STRESS if names else 1.0
            ):
                names, is_gaussian = more, False
        return names, is_gaussian

    def _left(self, names: list[str]) -> int:
        return len(self.parameters) - len(self.parameters.indices(names))

    def effects(self) -> Effects | str:
        names, is_gaussian = self.chosen()
        if not names:
            return _NO_EFFECTS
        if not self._left(names):
            return _NO_HYPERPARAMETERS
        # The skews of all the effects add up in their mean, so the quadrature takes that if it can.
        while not is_gaussian and len(names) > 1 and self._left(names[:-1]) <= MOST_DIMENSIONS:
            names = names[:-1]
        left = self._left(names)
        if left > MOST_HYPERPARAMETERS:
            return f"{left} parameters are not latent effects; the most is {MOST_HYPERPARAMETERS}."
        is_all = names == self.candidates and not is_gaussian
        found = self._all if is_all else self._of(names, is_gaussian)
        if is_gaussian and len(found.pattern.masks) > _MANY_COLOURS:
            move = found.steps * self.rng.uniform(0.5, 1.5, len(found.steps))
            found = replace(found, span=Span.of(found.pattern, move, self._hessians_of(found)))
        return found.anchored(self.origin.start[found.others])

    def _hessians_of(self, effects: Effects) -> Iterator[Array]:
        while True:
            values = self.point(_RADII[0])
            yield effects.curvature(values, self.gradient(values)[1][effects.columns])

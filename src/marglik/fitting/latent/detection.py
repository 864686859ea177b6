"""Finding a model's latent Gaussian effects from its gradient, however they were written.

A variable is an effect if its prior is Gaussian and the posterior stays log-concave in it and the
effects before it. That takes in means and gradients, and leaves out scales.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from marglik.common.arrays import Array
from marglik.fitting.hessian import Pattern
from marglik.fitting.latent.inner import Effects, Span
from marglik.fitting.latent.sparse_cholesky import Elimination
from marglik.model.targets.abilities import LogDensity, Origin
from marglik.model.targets.target import Target


@dataclass(frozen=True)
class _Tuning:
    #: Speed: hyperparameters at most. The outer Hessian takes the square of this many solves.
    most_hyperparameters: int = 30
    #: Correctness: test points lie so many reaches out. Near ones serve where far ones overflow.
    radii: tuple[float, ...] = (1.5, 0.5, 0.05, 0.002)
    #: Correctness: the share of its size by which a linear gradient may miss the mean of its ends.
    linear: float = 1e-7
    #: Speed: a variable with no more entries than this may as well be a hyperparameter.
    short_variable: int = 4
    #: Correctness: at this inverse temperature the prior cannot hide a product of two effects.
    stress: float = 100.0
    #: Correctness: the step for the test of concavity, in reaches, and the allowance for its error.
    step: float = 1e-5
    #: Speed: the gradients for that test, which go to between 4 and 16 points.
    gradients: int = 600
    #: Speed: if a Hessian takes more gradients than this, a span of Hessians is worth learning.
    many_colours: int = 30


_TUNING = _Tuning()
_NO_HYPERPARAMETERS = "The model has no hyperparameters beside its effects. Use `laplace`."
_NO_EFFECTS = (
    "The model has no latent effects: no vector with a Gaussian prior in which the posterior is "
    "log-concave."
)


def find_effects(target: Target, quadrature_dimensions: int) -> Effects | str:
    """Return the effects, in PyMC's unconstrained values, or why there are none to integrate out.

    Where they are not exactly Gaussian, the smallest variables stay among the hyperparameters
    while those number at most `quadrature_dimensions`.
    """
    sizes = [np.size(columns) for columns in target.parameters.columns.values()]
    if target.pseudo_prior and (len(sizes) == 1 or max(sizes) == 1):  # known without a gradient
        return _NO_HYPERPARAMETERS if max(sizes) > 1 else _NO_EFFECTS
    gradient, origin = target.gradient, target.origin
    if not (gradient and origin):
        return "It needs a model from from_pymc that has a gradient."
    with np.errstate(all="ignore"):
        return _Finder(target, gradient, origin).effects(quadrature_dimensions)


class _Finder:
    """Tests of linearity and concavity, at fixed points about the prior's centre."""

    def __init__(self, target: Target, gradient: LogDensity, origin: Origin) -> None:
        self.gradient, self.origin, self.parameters = gradient, origin, target.parameters
        self.names = dict(zip(target.parameters.priors, target.free_variables, strict=True))
        self.rng = np.random.default_rng(0)  # fixed: a closed form does not depend on a seed
        self.pairs = [(self.point(radius), self.point(radius)) for radius in _TUNING.radii]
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
        is_scale = (
            len(columns) <= _TUNING.short_variable and self.origin.is_transformed[columns].any()
        )
        return not is_scale and self.is_linear([name], inverse_temperature=0.0)

    def is_linear(self, names: list[str], inverse_temperature: float) -> bool:
        """Whether the gradient by these variables is linear in them."""
        columns, verdicts = self.parameters.indices(names), []
        for first, second in self.pairs:
            rows = np.tile(first, (3, 1))
            rows[1:, columns] = second[columns], (first + second)[columns] / 2
            one, other, middle = gradients = np.array(
                [self.gradient(row, inverse_temperature)[1][columns] for row in rows]
            )
            if np.isfinite(gradients).all():
                size = np.abs(gradients).max(axis=0)
                curvature = np.abs(one + other - 2 * middle)
                verdicts.append((curvature <= _TUNING.linear * (size + np.median(size))).all())
        return bool(verdicts) and all(verdicts)

    def _of(self, names: list[str], is_gaussian: bool) -> Effects:
        columns, reach = self.parameters.indices(names), self.origin.reach
        others = np.setdiff1d(np.arange(len(reach)), columns)
        values = next(
            (row for row, _ in self.pairs[1:] if np.isfinite(self.gradient(row)[1]).all()),
            self.origin.start,
        )

        def gradient(effects: Array) -> Array:
            moved = values.copy()
            moved[columns] = effects
            return self.gradient(moved)[1][columns]

        pattern = Pattern.of(gradient, values[columns], _TUNING.radii[-1] * reach[columns])
        return Effects(
            self.gradient,
            tuple(self.names[name] for name in names),
            columns,
            others,
            is_gaussian,
            pattern,
            Elimination(pattern),
            self.origin.start,
            reach[columns] * (1.0 if is_gaussian else _TUNING.step),
        )

    @cached_property
    def _all(self) -> Effects:
        return self._of(self.candidates, is_gaussian=False)

    def is_concave(self, names: list[str], inverse_temperature: float) -> bool:
        every = self._all
        if inverse_temperature not in self._hessians:
            count = np.clip(_TUNING.gradients // len(every.pattern.masks), 4, 16)
            points = [self.point(radius) for radius in np.resize(_TUNING.radii, count)]
            self._hessians[inverse_temperature] = [
                every.curvature(each, inverse_temperature=inverse_temperature) for each in points
            ]
        kept = np.flatnonzero(np.isin(every.columns, self.parameters.indices(names)))
        pattern, inside = every.pattern.among(kept)
        allowance = 1 + _TUNING.step * (pattern.rows == pattern.columns)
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
            elif not (is_gaussian and names and size <= _TUNING.short_variable) and self.is_concave(
                more, _TUNING.stress if names else 1.0
            ):
                names, is_gaussian = more, False
        return names, is_gaussian

    def _left(self, names: list[str]) -> int:
        return len(self.parameters) - len(self.parameters.indices(names))

    def effects(self, room: int) -> Effects | str:
        names, is_gaussian = self.chosen()
        if not names:
            return _NO_EFFECTS
        if not self._left(names):
            return _NO_HYPERPARAMETERS
        # The skews of all the effects add up in their mean, so the quadrature takes that if it can.
        while not is_gaussian and len(names) > 1 and self._left(names[:-1]) <= room:
            names = names[:-1]
        left = self._left(names)
        if left > (most := _TUNING.most_hyperparameters):
            return f"{left} parameters are not latent effects; the most is {most}."
        is_all = names == self.candidates and not is_gaussian
        found = self._all if is_all else self._of(names, is_gaussian)
        if is_gaussian and len(found.pattern.masks) > _TUNING.many_colours:
            move = found.steps * self.rng.uniform(0.5, 1.5, len(found.steps))
            found = replace(found, span=Span.of(found.pattern, move, self._hessians_of(found)))
        return found.anchored(self.origin.start[found.others])

    def _hessians_of(self, effects: Effects) -> Iterator[Array]:
        while True:
            values = self.point(_TUNING.radii[0])
            yield effects.curvature(values, self.gradient(values)[1][effects.columns])

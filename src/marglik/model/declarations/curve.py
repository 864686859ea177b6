"""Curves: a function of x with priors on its parameters, not yet tied to data."""

from collections.abc import Callable, Iterable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from marglik.common.arrays import Array
from marglik.common.errors import MarglikError, require_count, suggestion
from marglik.model.curve.curves import Curves, Series
from marglik.model.curve.expression import Call, Combination, Expression
from marglik.model.curve.naming import Names, merge, unify
from marglik.model.curve.noise import as_noise
from marglik.model.curve.tying import tied
from marglik.model.data import Data, require_data
from marglik.model.declarations.model import Model, wrap
from marglik.model.parameters import by_name, declare
from marglik.model.priors.prior import Prior
from marglik.model.targets.curve import CurveTarget

MAX_COPIES = 50


class Curve:
    """A NumPy function of x, with a prior for each of its parameters.

    ``+`` and ``*`` combine curves. Parameters that then share a name stay separate and are
    numbered (``rate_1``, ``rate_2``), unless `share` makes them one.

    Parameters
    ----------
    function : callable
        ``function(x, a, b, ...)`` returns the curve at the array `x`. One written as
        ``function(x, *p)`` gets the values in the order of `priors`.
    **priors
        For each parameter a prior, a frozen `scipy.stats` distribution, or a number that fixes it.

    Examples
    --------
    >>> def decay(x, amplitude, rate):
    ...     return amplitude * np.exp(-rate * x)
    >>> line = ml.Curve(decay, amplitude=ml.Uniform(0, 1), rate=ml.Uniform(0, 9))
    >>> model = line.repeat(2).given(ml.Data([0, 1, 2, 3, 4], [1.0, 0.6, 0.4, 0.2, 0.1], 0.02))
    """

    def __init__(self, function: Callable[..., Any], /, **priors: Any) -> None:
        function = by_name(function, priors)
        free, fixed = declare(function, priors, takes_x=True)
        same = {name: name for name in free}
        self._expression: Expression = Call(function, same, fixed)
        self._names = Names(free, same)

    @property
    def priors(self) -> dict[str, str]:
        """The prior of each free parameter, as text."""
        return {name: repr(prior) for name, prior in self._names.priors.items()}

    def __call__(self, x: ArrayLike, /, **values: Any) -> Array:
        """The curve at `x`, given a value for each free parameter."""
        for name in values.keys() - self._names.priors.keys():
            raise MarglikError(f"There is no parameter {name!r}. {suggestion(name, self.priors)}")
        missing = [name for name in self._names.priors if name not in values]
        if missing:
            raise MarglikError(f"The curve needs a value for {', '.join(missing)}.")
        x = np.asarray(x, dtype=float)
        return self._expression(x, values) + np.zeros(x.shape[:1])

    def __add__(self, other: "Curve") -> "Curve":
        return self._combine("+", other)

    def __mul__(self, other: "Curve") -> "Curve":
        return self._combine("*", other)

    def __radd__(self, other: float) -> "Curve":
        return self if other == 0 else self._combine("+", other)  # sum() starts from 0

    def __rmul__(self, other: float) -> "Curve":
        return self._combine("*", other)

    def _combine(self, operator: str, other: Any) -> "Curve":
        if isinstance(other, int | float):
            other = Curve(_number, value=other)
        if not isinstance(other, Curve):
            return NotImplemented
        names, (left, right) = merge([self._names, other._names])
        parts = self._expression.substitute(left), other._expression.substitute(right)
        return assemble(Combination(operator, parts), names)

    def repeat(self, n: int, shared: str | Iterable[str] = ()) -> "Curve":
        """The sum of `n` indistinguishable copies, with parameters numbered from 1.

        Parameters
        ----------
        n : int
            How many copies. With 0 the curve is zero.
        shared : str or list of str, optional
            Parameters common to all the copies.
        """
        require_count("The number of copies", n, least=0)
        if n > MAX_COPIES:
            raise MarglikError(f"{n} copies are past the limit of {MAX_COPIES}.")
        stems = [shared] if isinstance(shared, str) else shared
        common = [name for stem in stems for name in self._names.select(stem)]
        if n == 0:
            return Curve(_number, value=0.0)
        names, renamings = merge([self._names] * n, common, number_all=True)
        lines = tuple(
            tuple(new for old, new in renaming.items() if old not in common)
            for renaming in renamings
        )
        copies = tuple(self._expression.substitute(renaming) for renaming in renamings)
        names = Names(names.priors, names.stems, (*names.lines, lines))
        return assemble(Combination("+", copies), names)

    def share(self, *names: str) -> "Curve":
        """The curve with one parameter in place of all those of each name, such as ``"centre"``."""
        curve = self
        for name in names:
            unified, renaming = unify(curve._names, name)
            curve = assemble(curve._expression.substitute(renaming), unified)
        return curve

    def where(self, **given: Any) -> "Curve":
        """The curve with parameters replaced by formulas in new ones, or in those that it has.

        Parameters
        ----------
        **given
            For a parameter, a formula as text, which is parsed and never run. For each new name in
            the formulas, a prior or a number.

        Examples
        --------
        >>> line = ml.curves.lorentzian(ml.Uniform(0, 1), 0.0, ml.Uniform(0, 1))
        >>> list(line.where(fwhm="2 * D * Q^2", D=ml.Uniform(0, 1), Q=0.5).priors)
        ['area', 'D']
        """
        return assemble(*tied(self._expression, self._names, given))

    def given(self, data: Data, noise: Any = None) -> Model:
        """The model that explains `data` by this curve.

        Parameters
        ----------
        data : Data
        noise : optional
            One of `marglik.noise`, or a prior for the scale of Gaussian noise. By default the
            noise is Gaussian with the data's errors, or of unknown scale if they have none.
        """
        noise = as_noise(noise)
        settings = noise.settings(require_data(data))
        free = {f"noise_{k}": value for k, value in settings.items() if isinstance(value, Prior)}
        names, (ours, theirs) = merge([self._names, Names(free, {name: name for name in free})])
        slots = {k: theirs.get(f"noise_{k}", value) for k, value in settings.items()}
        series = Series(self._expression.substitute(ours), data, noise, slots)
        return wrap(CurveTarget(Curves((series,), names)))

    def __repr__(self) -> str:
        priors = "".join(f", {name}={prior}" for name, prior in self.priors.items())
        return f"Curve({self._expression.title}{priors})"


def assemble(expression: Expression, names: Names) -> Curve:
    """Return the curve that has these parts."""
    curve = Curve.__new__(Curve)
    curve._expression, curve._names = expression, names
    return curve


def parts_of(curve: Curve) -> tuple[Expression, Names]:
    """The inside of a curve."""
    return curve._expression, curve._names


def _number(x: Array, value: float) -> float:
    return value

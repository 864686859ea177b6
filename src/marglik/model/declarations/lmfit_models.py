"""A model of lmfit as a `Curve`. lmfit itself is never imported."""

import operator
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from math import isfinite
from types import SimpleNamespace
from typing import Any

import numpy as np
from scipy import special

from marglik.common.errors import MarglikError
from marglik.model.curve.expression import Call, Combination, Expression, summands
from marglik.model.curve.formula import FUNCTIONS, Formula
from marglik.model.curve.naming import Names
from marglik.model.curve.tying import with_formulas
from marglik.model.declarations.curve import Curve, assemble
from marglik.model.parameters import function_name
from marglik.model.priors.distributions import Uniform
from marglik.model.priors.prior import Prior

#: What a constraint may call: the functions of a formula, and lmfit's names for some more.
_FUNCTIONS = FUNCTIONS | {
    "min": np.minimum,
    "max": np.maximum,
    "fabs": np.abs,
    "pow": np.power,
    "power": np.power,
    "hypot": np.hypot,
    "log2": np.log2,
    "asin": np.arcsin,
    "acos": np.arccos,
    "atan": np.arctan,
    "atan2": np.arctan2,
    "gamfcn": special.gamma,
}


def from_lmfit(model: Any, parameters: Mapping[str, Any]) -> Curve:
    """The curve of an lmfit model, with a `Uniform` prior between each parameter's bounds.

    Parameters keep their names. One that does not vary keeps its value, and one with an ``expr``
    follows it, within its own bounds. Those that the curve does not depend on, such as a peak's
    ``fwhm`` and ``height``, are left out. Starting values are not used.

    Parameters
    ----------
    model : lmfit.Model
        Of one independent variable. It may be a composite.
    parameters : lmfit.Parameters
        Each that varies needs a finite ``min`` and ``max``. The evidence depends on them, so let
        them say what is plausible.

    Returns
    -------
    Curve

    Examples
    --------
    >>> from lmfit.models import GaussianModel  # doctest: +SKIP
    >>> peak = GaussianModel()  # doctest: +SKIP
    >>> parameters = peak.make_params()  # doctest: +SKIP
    >>> for name in ("amplitude", "center", "sigma"):  # doctest: +SKIP
    ...     parameters[name].set(min=0.1, max=5)
    >>> curve = ml.from_lmfit(peak, parameters)  # doctest: +SKIP
    """
    if not hasattr(model, "make_funcargs"):
        raise MarglikError(f"from_lmfit needs an lmfit.Model, not {type(model).__name__}.")
    if not isinstance(parameters, Mapping) or not all(
        hasattr(each, "vary") for each in parameters.values()
    ):
        raise MarglikError("from_lmfit needs lmfit.Parameters, as model.make_params() gives.")
    if missing := [name for name in model.param_names if name not in parameters]:
        raise MarglikError(f"The parameters lack {', '.join(missing)}, which the model has.")
    variables = {name for each in model.components for name in _variables(each)}
    if len(variables) != 1:
        raise MarglikError(
            f"A curve has one independent variable, and this model has {len(variables)}: "
            f"{', '.join(sorted(variables))}. Fix the others, or write an ml.Curve."
        )
    expression = _constrained(_expression(model, parameters), parameters)
    used = {name: each for name, each in parameters.items() if name in expression.names}
    fixed = {name: _fixed_value(name, each) for name, each in used.items() if not each.vary}
    priors = _priors({name: each for name, each in used.items() if each.vary})
    return assemble(expression.substitute(fixed), Names(priors, {name: name for name in priors}))


@dataclass(frozen=True)
class _Component:
    """A component's function, which takes x under a name of its own."""

    function: Callable[..., Any]
    variable: str

    @property
    def __name__(self) -> str:
        return function_name(self.function)

    def __call__(self, x: Any, /, **values: Any) -> Any:
        leading = (x,) if isinstance(self.function, Formula) else ()
        return self.function(*leading, **{self.variable: x}, **values)


@dataclass(frozen=True)
class _Operation:
    """Two curves joined by a function, such as a division or a convolution."""

    function: Callable[[Any, Any], Any]
    left: Expression
    right: Expression

    @property
    def __name__(self) -> str:
        return f"{function_name(self.function)}({self.left.title}, {self.right.title})"

    def __call__(self, x: Any, /, **values: Any) -> Any:
        return self.function(self.left(x, values), self.right(x, values))


@dataclass(frozen=True)
class _Named:
    """Stands for a parameter's value, to show which argument lmfit gives it to."""

    name: str


def _variables(component: Any) -> list[str]:
    """Its independent variables, but for options that have a value, such as a step's form."""
    first, *others = component.independent_vars
    return [first, *(name for name in others if name not in component.make_funcargs())]


def _expression(model: Any, parameters: Mapping[str, Any]) -> Expression:
    """The model's curve, as if all its parameters were free. A sum keeps its separate terms."""
    if not hasattr(model, "op"):
        return _call(model, parameters)
    left, right = _expression(model.left, parameters), _expression(model.right, parameters)
    if model.op in (operator.add, operator.mul):
        return Combination("+" if model.op is operator.add else "*", (left, right))
    if model.op is operator.sub:
        minus = Call(_minus, {}, {})
        return Combination("+", (left, *(Combination("*", (minus, t)) for t in summands(right))))
    names = {name: name for name in (*left.names, *right.names)}
    return Call(_Operation(model.op, left, right), names, {})


def _minus(x: Any) -> float:
    return -1.0


def _call(component: Any, parameters: Mapping[str, Any]) -> Call:
    variable = component.independent_vars[0]
    if isinstance(text := getattr(component, "expr", None), str):  # an ExpressionModel
        formula = _formula(text, "The ExpressionModel", parameters, variable)
        free = {name: name for name in formula.names if name != variable}
        return Call(_Component(formula, variable), free, {})
    marks = {name: SimpleNamespace(value=_Named(name)) for name in parameters}
    arguments = {k: v for k, v in component.make_funcargs(marks).items() if k != variable}
    free = {key: each.name for key, each in arguments.items() if isinstance(each, _Named)}
    options = {key: each for key, each in arguments.items() if key not in free}
    return Call(_Component(component.func, variable), free, options)


def _constrained(expression: Expression, parameters: Mapping[str, Any]) -> Expression:
    """The curve with each constraint in the place of its parameter, and so on down any chain."""
    for _ in range(len(parameters) + 1):
        if not (tied := [name for name in expression.names if parameters[name].expr]):
            return expression
        formulas = {name: _constraint(name, parameters) for name in tied}
        equal = {name: each.tree for name, each in formulas.items() if isinstance(each.tree, str)}
        others = {name: each for name, each in formulas.items() if name not in equal}
        expression = with_formulas(expression, others).substitute(equal)
    raise MarglikError(f"The expr of {', '.join(tied)} leads round in a circle.")


def _constraint(name: str, parameters: Mapping[str, Any]) -> Formula:
    """A parameter's expr, held within its bounds as lmfit holds it."""
    own = parameters[name]
    formula = _formula(own.expr, f"The expr of {name}", parameters)
    tree = formula.tree
    source = parameters[tree] if isinstance(tree, str) else None
    if own.min > (source.min if source is not None else -np.inf):
        tree = (np.maximum, tree, float(own.min))
    if own.max < (source.max if source is not None else np.inf):
        tree = (np.minimum, tree, float(own.max))
    return replace(formula, tree=tree)


def _formula(text: str, owner: str, parameters: Mapping[str, Any], variable: str = "") -> Formula:
    constants = {k: v for k, v in {"pi": np.pi, "e": np.e}.items() if k not in parameters}
    try:
        formula = Formula.of(text, _FUNCTIONS, constants, variable)
    except MarglikError as error:
        raise MarglikError(f"{owner}, {text[:80]!r}: {error}") from None
    for name in (each for each in formula.names if each not in parameters):
        raise MarglikError(f"{owner} uses {name}, which is not among the parameters.")
    return formula


def _fixed_value(name: str, parameter: Any) -> float:
    if not isfinite(value := float(parameter.value)):
        raise MarglikError(f"{name} is fixed, but has no value.")
    return value


def _priors(varying: Mapping[str, Any]) -> dict[str, Prior]:
    if loose := [name for name, each in varying.items() if not isfinite(each.max - each.min)]:
        raise MarglikError(
            f"An evidence needs proper priors, but {', '.join(loose)} "
            f"{'is' if len(loose) == 1 else 'are'} unbounded. Set both bounds, as in "
            f'parameters["{loose[0]}"].set(min=0, max=10), or vary=False.'
        )
    return {name: Uniform(float(each.min), float(each.max)) for name, each in varying.items()}

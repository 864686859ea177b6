"""Replacing parameters of a curve by formulas in others."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

from marglik.common.errors import MarglikError
from marglik.common.syntax import identifier
from marglik.model.curve.expression import Call, Combination, Expression
from marglik.model.curve.formula import Formula
from marglik.model.curve.naming import Names
from marglik.model.parameters import function_name
from marglik.model.priors.derived import as_prior
from marglik.model.priors.prior import Prior


@dataclass(frozen=True)
class _Tied:
    """A function, some of whose arguments are worked out from further ones."""

    function: Callable[..., Any]
    formulas: Mapping[str, Formula]
    #: For each variable of the formulas, the further argument that holds it.
    arguments: Mapping[str, str]
    #: For each argument that has a formula, the name of the parameter that it was.
    quantities: Mapping[str, str]

    @property
    def __name__(self) -> str:
        return function_name(self.function)

    def __call__(self, x: Any, /, **values: Any) -> Any:
        variables = {name: values.pop(argument) for name, argument in self.arguments.items()}
        tied = {argument: formula(x, **variables) for argument, formula in self.formulas.items()}
        return self.function(x, **values, **tied)


def tied(
    expression: Expression, names: Names, given: Mapping[str, Any]
) -> tuple[Expression, Names]:
    """Return the curve with a formula for each parameter that is `given` as text.

    Whatever else is given is the prior or number of a new variable in those formulas.
    """
    texts = {key: text for key, text in given.items() if isinstance(text, str)}
    if not texts:
        raise MarglikError('where needs a formula for a parameter, such as fwhm="2 * D * Q^2".')
    formulas = {name: Formula.of(text) for key, text in texts.items() for name in names.select(key)}
    new = {identifier(k): as_prior(k, value) for k, value in given.items() if k not in texts}
    used = dict.fromkeys(name for formula in formulas.values() for name in formula.names)
    kept = names.changed({name: formula.text for name, formula in formulas.items()})
    _check(used, new, kept)
    priors = {name: prior for name, prior in new.items() if isinstance(prior, Prior)}
    # Lines can no longer be swapped if a formula singles one out.
    lines = tuple(g for g in kept.lines if not any(name in used for line in g for name in line))
    stems = {**kept.stems, **{name: name for name in priors}}
    fixed = {name: value for name, value in new.items() if name not in priors}
    changed = with_formulas(expression, formulas).substitute(fixed)
    return changed, Names({**kept.priors, **priors}, stems, lines)


def _check(used: Mapping[str, None], new: Mapping[str, Any], kept: Names) -> None:
    for name in (each for each in new if each in kept.priors):
        raise MarglikError(
            f"The curve has a parameter {name} already. Give the new one another name."
        )
    for name in (each for each in new if each not in used):
        raise MarglikError(f"No formula uses {name}.")
    if missing := [name for name in used if name not in new and name not in kept.priors]:
        raise MarglikError(f"The formula needs a prior or a number for {', '.join(missing)}.")


def with_formulas(expression: Expression, formulas: Mapping[str, Formula]) -> Expression:
    """Return the expression with each of these parameters worked out by its formula."""
    if isinstance(expression, Combination):
        parts = tuple(with_formulas(part, formulas) for part in expression.parts)
        return Combination(expression.operator, parts)
    own = {arg: formulas[name] for arg, name in expression.free.items() if name in formulas}
    if not own:
        return expression
    # No function has an argument of such a name, unless it was tied before and has a shorter mark.
    mark = "*" * (1 + max(map(len, [*expression.free, *expression.fixed])))
    arguments = {name: mark + name for formula in own.values() for name in formula.names}
    free = {arg: name for arg, name in expression.free.items() if arg not in own}
    free |= {argument: name for name, argument in arguments.items()}
    quantities = {argument: expression.free[argument] for argument in own}
    return Call(_Tied(expression.function, own, arguments, quantities), free, expression.fixed)


@dataclass(frozen=True)
class Tie:
    """A formula, with the parameter or the value that each of its variables stands for."""

    formula: Formula
    free: Mapping[str, str]
    fixed: Mapping[str, Any]


def ties_in(expression: Expression) -> dict[str, Tie]:
    """Return the formula last put into each function, by the parameter that it replaced."""
    if isinstance(expression, Combination):
        return {name: tie for part in expression.parts for name, tie in ties_in(part).items()}
    if not isinstance(function := expression.function, _Tied):
        return {}

    def given(formula: Formula, values: Mapping[str, Any]) -> dict[str, Any]:
        arguments = {name: function.arguments[name] for name in formula.names}
        return {name: values[each] for name, each in arguments.items() if each in values}

    return {
        function.quantities[argument]: Tie(
            formula, given(formula, expression.free), given(formula, expression.fixed)
        )
        for argument, formula in function.formulas.items()
    }

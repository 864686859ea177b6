"""Formulas such as ``amplitude * exp(-rate * x)``, which are parsed and never run as Python."""

import ast
from collections.abc import Mapping
from dataclasses import dataclass
from functools import reduce
from typing import Any

import numpy as np
from scipy import special

from marglik.common.errors import MarglikError, suggestion
from marglik.common.syntax import literal_number, parse

_NUMPY_NAMES = (
    "exp expm1 log log10 log1p sqrt abs sign minimum maximum "
    "sin cos tan sinh cosh tanh arcsin arccos arctan arctan2"
)
FUNCTIONS: dict[str, Any] = {name: getattr(np, name) for name in _NUMPY_NAMES.split()} | {
    "ln": np.log,
    "erf": special.erf,
    "erfc": special.erfc,
    "j0": special.j0,
    "j1": special.j1,
}
_CONSTANTS = {"pi": np.pi}
_OPERATORS = {
    ast.Add: np.add,
    ast.Sub: np.subtract,
    ast.Mult: np.multiply,
    ast.Div: np.divide,
    ast.Pow: np.power,
    ast.USub: np.negative,
    ast.UAdd: np.positive,
}
# Speed: for a negative base, `np.power` takes fifty times as long as these products.
_SMALL_POWERS = (3.0, 4.0, 5.0, 6.0)

#: A number, a name, or a ufunc followed by its arguments.
Node = float | str | tuple[Any, ...]


@dataclass(frozen=True)
class Formula:
    text: str
    tree: Node
    #: Its variables other than x, in the order in which they first appear.
    names: tuple[str, ...]

    @staticmethod
    def of(
        text: Any,
        functions: Mapping[str, Any] = FUNCTIONS,
        constants: Mapping[str, float] = _CONSTANTS,
        variable: str = "x",
    ) -> "Formula":
        """`variable` is the name that stands for x, and so for no parameter."""
        names: dict[str, None] = {}
        tree = _translate(parse(text, "The formula"), names, functions, constants)
        return Formula(text, tree, tuple(name for name in names if name != variable))

    @property
    def __name__(self) -> str:
        return f"'{self.text}'"

    def __call__(self, x: Any, /, **values: Any) -> Any:
        return _evaluate(self.tree, {"x": x, **values})


def _evaluate(node: Node, values: Mapping[str, Any]) -> Any:
    if isinstance(node, tuple):
        if node[0] is np.power and node[2] in _SMALL_POWERS:
            return reduce(np.multiply, [_evaluate(node[1], values)] * int(node[2]), 1.0)
        return node[0](*(_evaluate(argument, values) for argument in node[1:]))
    return values[node] if isinstance(node, str) else node


def _translate(
    node: ast.expr,
    names: dict[str, None],
    functions: Mapping[str, Any],
    constants: Mapping[str, float],
) -> Node:
    def inner(*nodes: ast.expr) -> list[Node]:
        return [_translate(each, names, functions, constants) for each in nodes]

    if (number := literal_number(node)) is not None:
        return number
    match node:
        case ast.Name(id=name) if name in constants:
            return constants[name]
        case ast.Name(id=name):
            names[name] = None
            return name
        case ast.BinOp(left=left, op=operator, right=right) if type(operator) in _OPERATORS:
            return _OPERATORS[type(operator)], *inner(left, right)
        case ast.UnaryOp(op=sign, operand=operand) if type(sign) in _OPERATORS:
            return _OPERATORS[type(sign)], *inner(operand)
        case ast.Call(func=ast.Name(id=name), args=arguments, keywords=[]):
            if name not in functions:
                raise MarglikError(f"There is no function {name!r}. {suggestion(name, functions)}")
            if len(arguments) != functions[name].nin:
                raise MarglikError(f"{name} takes {functions[name].nin} argument(s).")
            return functions[name], *inner(*arguments)
    raise MarglikError(
        f"A formula holds only numbers, names, + - * / ^ and functions, "
        f"not {ast.unparse(node)[:60]!r}."
    )

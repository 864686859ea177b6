"""Sums and products of users' functions, which refer to parameters by name."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import reduce
from operator import add, mul
from typing import Any

from marglik.model.parameters import function_name


@dataclass(frozen=True)
class Call:
    """One function. `free` maps its arguments to parameter names and `fixed` to values."""

    function: Callable[..., Any]
    free: Mapping[str, str]
    fixed: Mapping[str, Any]

    @property
    def names(self) -> list[str]:
        return list(dict.fromkeys(self.free.values()))

    @property
    def size(self) -> int:
        return 1

    @property
    def title(self) -> str:
        return function_name(self.function)

    def __call__(self, x: Any, values: Mapping[str, Any]) -> Any:
        free = {argument: values[name] for argument, name in self.free.items()}
        return self.function(x, **free, **self.fixed)

    def substitute(self, changes: Mapping[str, Any]) -> "Call":
        """Rename parameters (to a string) or fix them (to anything else)."""
        new = {argument: changes.get(name, name) for argument, name in self.free.items()}
        free = {argument: name for argument, name in new.items() if isinstance(name, str)}
        fixed = {argument: value for argument, value in new.items() if argument not in free}
        return Call(self.function, free, {**self.fixed, **fixed})


@dataclass(frozen=True)
class Combination:
    """The sum ("+") or product ("*") of several expressions."""

    operator: str
    parts: tuple["Expression", ...]

    @property
    def names(self) -> list[str]:
        return list(dict.fromkeys(name for part in self.parts for name in part.names))

    @property
    def size(self) -> int:
        """How many functions it calls."""
        return sum(part.size for part in self.parts)

    @property
    def title(self) -> str:
        return "(" + f" {self.operator} ".join(part.title for part in self.parts) + ")"

    def __call__(self, x: Any, values: Mapping[str, Any]) -> Any:
        return reduce(add if self.operator == "+" else mul, (p(x, values) for p in self.parts))

    def substitute(self, changes: Mapping[str, Any]) -> "Combination":
        return Combination(self.operator, tuple(part.substitute(changes) for part in self.parts))


Expression = Call | Combination


def summands(expression: Expression) -> list[Expression]:
    """The terms of the outermost sum."""
    if isinstance(expression, Combination) and expression.operator == "+":
        return [term for part in expression.parts for term in summands(part)]
    return [expression]

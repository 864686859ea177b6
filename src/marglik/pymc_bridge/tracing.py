"""Running a NumPy function on PyTensor variables, so that it builds its own graph."""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import pytensor.tensor as pt
from numpy.lib.mixins import NDArrayOperatorsMixin

from marglik.pymc_bridge.fallbacks import logger


def _interp(x: Any, nodes: Any, heights: Any, left: Any = None, right: Any = None) -> Any:
    """PyTensor's own takes one x at a time, which is a thousand times slower without a compiler."""
    at = pt.clip(pt.searchsorted(nodes, x), 1, nodes.shape[0] - 1)
    share = (x - nodes[at - 1]) / (nodes[at] - nodes[at - 1])
    line = heights[at - 1] + share * (heights[at] - heights[at - 1])
    line = pt.where(x < nodes[0], heights[0] if left is None else left, line)
    return pt.where(x > nodes[-1], heights[-1] if right is None else right, line)


# NumPy and SciPy functions that PyTensor lacks or names otherwise. The rest have the same name.
_TRANSLATIONS: dict[str, Callable[..., Any]] = {
    "subtract": pt.sub,
    "multiply": pt.mul,
    "divide": pt.true_div,
    "negative": pt.neg,
    "positive": lambda a: a,
    "absolute": pt.abs,
    "fabs": pt.abs,
    "power": pt.pow,
    "float_power": pt.pow,
    "remainder": pt.mod,
    "less": pt.lt,
    "less_equal": pt.le,
    "greater": pt.gt,
    "greater_equal": pt.ge,
    "equal": pt.eq,
    "not_equal": pt.neq,
    "logical_and": pt.and_,
    "logical_or": pt.or_,
    "logical_not": lambda a: pt.eq(a, 0),
    "hypot": lambda a, b: pt.sqrt(a**2 + b**2),
    "heaviside": lambda a, at_zero: pt.where(pt.eq(a, 0), at_zero, a > 0),
    "sinc": lambda a: pt.where(pt.eq(a, 0), 1.0, pt.sin(np.pi * a) / (np.pi * a)),
    "ndtr": lambda a: pt.erfc(-a / np.sqrt(2)) / 2,
    "xlogy": lambda a, b: pt.where(pt.eq(a, 0), 0.0, a * pt.log(b)),
    "array": pt.as_tensor_variable,
    "interp": _interp,
    "polyval": lambda c, x: sum(c[-1 - k] * x**k for k in range(c.type.shape[0])),
}


def tracing_cause(error: Exception) -> str:
    """In a few words, why a function could not be traced. The traceback is logged at DEBUG."""
    logger.debug("A function could not be traced.", exc_info=error)
    return (str(error.__cause__ or error).splitlines() or [type(error).__name__])[0][:100]


def tensor(value: Any) -> Any:
    """A traced value, or a number or array that may hold some, as a PyTensor variable."""
    if isinstance(value, Traced):
        return value.tensor
    if isinstance(value, list | tuple) or getattr(value, "dtype", None) == np.dtype(object):
        return pt.stack([tensor(each) for each in value])
    array = np.asarray(value)
    return pt.constant(array if array.dtype == bool else array.astype(float))


def _apply(name: str, *arguments: Any, **options: Any) -> "Traced":
    try:
        function = _TRANSLATIONS.get(name) or getattr(pt, name)
        if name in ("concatenate", "stack"):
            parts = [tensor(each) for each in arguments[0]]
            return Traced(function(parts, *arguments[1:], **options))
        return Traced(function(*map(tensor, arguments), **options))
    except Exception:
        logger.debug("PyTensor could not follow a call of %s.", name, exc_info=True)
        raise TypeError(f"PyTensor cannot follow its call of {name}") from None


class Traced(NDArrayOperatorsMixin):
    """Stands in for an array. What it cannot follow, such as an `if`, raises."""

    def __init__(self, variable: Any) -> None:
        self.tensor = variable

    def __array_ufunc__(self, ufunc: Any, method: str, *inputs: Any, **options: Any) -> Any:
        options.pop("out", None)  # `a += b` rebinds the name to the result
        if method != "__call__" or options:
            return NotImplemented
        return _apply(ufunc.__name__, *inputs)

    def __array_function__(self, function: Any, types: Any, arguments: Any, options: Any) -> Any:
        return _apply(function.__name__, *arguments, **options)

    def __bool__(self) -> bool:
        raise TypeError("it branches on a parameter")

    def __array__(self, *_: Any, **__: Any) -> Any:
        raise TypeError("it turns a parameter into a plain array")

    def __getitem__(self, index: Any) -> "Traced":
        return Traced(self.tensor[index])

    def __len__(self) -> int:
        return self.shape[0]

    def __iter__(self) -> Iterator["Traced"]:
        return (self[index] for index in range(len(self)))

    @property
    def shape(self) -> tuple[int, ...]:
        return self.tensor.type.shape

    @property
    def T(self) -> "Traced":
        return Traced(self.tensor.T)

    def __getattr__(self, name: str) -> Any:
        if name not in ("sum", "mean", "prod", "max", "min", "cumsum", "reshape", "ravel"):
            raise AttributeError(name)
        return lambda *arguments, **options: Traced(
            getattr(self.tensor, name)(*arguments, **options)
        )

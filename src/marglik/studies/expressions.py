"""A study's priors, such as ``Uniform(0, 1)``, and its models, such as ``a + b.repeat(2)``."""

import ast
import inspect
import json
from collections.abc import Callable, Iterable, Mapping
from functools import partial
from typing import Any

from marglik.common.errors import MarglikError, suggestion
from marglik.common.syntax import literal_number, parse
from marglik.model.curve.formula import Formula
from marglik.model.declarations.curve import Curve, parts_of
from marglik.model.priors import distributions
from marglik.model.priors.derived import Truncated
from marglik.model.priors.prior import Prior

MAX_PARAMETERS = 200
#: From a name in a formula to its prior or number.
Variable = Callable[[str], Prior | float]
PRIORS: dict[str, Callable[..., Prior]] = {"Truncated": Truncated} | {
    name: kind
    for name, kind in vars(distributions).items()
    if inspect.isclass(kind) and issubclass(kind, Prior) and kind is not Prior and name[0] != "_"
}


def parse_prior(value: Any, name: str) -> Prior | float:
    if isinstance(value, int | float) and not isinstance(value, bool):
        return float(value)
    try:
        return _prior(parse(value, "it"))
    except MarglikError as error:
        raise MarglikError(f"The prior of {name}: {error}") from None


def _prior(node: ast.expr) -> Any:
    if (number := literal_number(node)) is not None:
        return number
    match node:
        case ast.Call(func=ast.Name(id=kind) | ast.Attribute(value=ast.Name(id="ml"), attr=kind)):
            if kind not in PRIORS:
                raise MarglikError(f"there is no prior {kind!r}. {suggestion(kind, PRIORS)}")
            options = {str(each.arg): _prior(each.value) for each in node.keywords}
            try:
                return PRIORS[kind](*map(_prior, node.args), **options)
            except TypeError:
                names = [n for n in inspect.signature(PRIORS[kind]).parameters if n != "shape"]
                raise MarglikError(f"{kind} takes the numbers {', '.join(names)}.") from None
    raise MarglikError(
        f'write a number or a prior such as "Uniform(0, 1)", not {ast.unparse(node)!r}.'
    )


def regression_degree(text: Any) -> int | None:
    """The degree if the model is ``regression(degree)``: a polynomial as a `LinearModel`."""
    match parse(text, "A model"):
        case ast.Call(
            func=ast.Name(id="regression"), args=[ast.Constant(value=int(degree))], keywords=[]
        ):
            return degree
    return None


def split_noise(text: Any) -> tuple[ast.expr, str | None]:
    """Return a model's curve, and the name of its own noise if it ends with ``.given(name)``."""
    match tree := parse(text, "A model"):
        case ast.Call(func=ast.Attribute(value=curve, attr="given"), args=[noise], keywords=[]):
            if len(names := _names(noise)) == 1:
                return curve, names[0]
    return tree, None


def with_step(text: str, step: str) -> str:
    """Return a model whose curve is taken a step further, such as ``.where(...)``."""
    curve, noise = split_noise(text)
    inner = ast.unparse(curve).replace("**", "^")
    inner = inner if isinstance(curve, ast.Call | ast.Name) else f"({inner})"
    return inner + step + (f".given({json.dumps(noise)})" if noise else "")


def _undefined(name: str) -> float:
    raise MarglikError(f"The formula needs a prior or a number for {name}.")


def parse_model(text: Any, curves: Mapping[str, Curve], variable: Variable = _undefined) -> Curve:
    """Return a model's curve. `variable` gives what a ``where`` uses and does not define."""
    return _model(split_noise(text)[0], curves, variable)


def _model(node: ast.expr, curves: Mapping[str, Curve], variable: Variable) -> Curve:
    within = partial(_model, curves=curves, variable=variable)
    match node:
        case ast.Name(id=name):
            if name not in curves:
                raise MarglikError(f"There is no curve {name!r}. {suggestion(name, curves)}")
            return curves[name]
        case ast.BinOp(left=left, op=ast.Add() | ast.Mult() as operator, right=right):
            first, second = within(left), within(right)
            _limit(_size(first) + _size(second))
            return first + second if isinstance(operator, ast.Add) else first * second
        case ast.Call(
            func=ast.Attribute(value=inner, attr="repeat"), args=[ast.Constant(value=int(count))]
        ):
            if all(each.arg == "shared" for each in node.keywords):
                curve = within(inner)
                _limit(_size(curve) * count)
                return curve.repeat(
                    count, [n for each in node.keywords for n in _names(each.value)]
                )
        case ast.Call(func=ast.Attribute(value=inner, attr="share"), args=arguments, keywords=[]):
            return within(inner).share(*(n for each in arguments for n in _names(each)))
        case ast.Call(func=ast.Attribute(value=inner, attr="where"), args=[], keywords=keywords):
            if all(each.arg for each in keywords):
                return _where(within(inner), keywords, variable)
    raise MarglikError(
        'A model joins curves with +, *, .repeat(2), .repeat(2, shared="name"), .share("name") and '
        '.where(name="formula"), and may end with .given("noise"), '
        f"or is regression(degree); {ast.unparse(node)[:60]!r} is none of these."
    )


def _where(curve: Curve, keywords: list[ast.keyword], variable: Variable) -> Curve:
    given: dict[str, Any] = {}
    for each in keywords:
        if each.arg in given:
            raise MarglikError(f"where has {each.arg} twice.")
        try:
            given[str(each.arg)] = _text(each.value) or _prior(each.value)
        except MarglikError as error:
            raise MarglikError(f"A formula stands in quotes. For {each.arg}, {error}") from None
    texts = [each for each in given.values() if isinstance(each, str)]
    names = dict.fromkeys(name for text in texts for name in Formula.of(text).names)
    new = {name: variable(name) for name in names if name not in given and name not in curve.priors}
    _limit(_size(tied := curve.where(**given, **new)))
    return tied


def _text(node: ast.expr) -> str | None:
    return node.value if isinstance(node, ast.Constant) and isinstance(node.value, str) else None


def _names(node: ast.expr) -> list[str]:
    match node:
        case ast.Constant(value=str(name)) | ast.Name(id=name):
            return [name]
        case ast.List(elts=items) | ast.Tuple(elts=items):
            return [name for item in items for name in _names(item)]
    raise MarglikError(f"Expected the name of a parameter, not {ast.unparse(node)[:60]!r}.")


def _size(curve: Curve) -> int:
    """Parameters, or functions if there are more of those: repeats of repeats grow fast."""
    return max(len(curve.priors), parts_of(curve)[0].size)


def _limit(size: int) -> None:
    if size > MAX_PARAMETERS:
        raise MarglikError(f"A study's model is limited to {MAX_PARAMETERS} parameters and curves.")


def names_in(text: Any) -> set[str]:
    """Every name in the text of a model's curve, but for those within a ``where``."""
    nodes = [*ast.walk(split_noise(text)[0])]
    inside = {node for each in _ties(nodes) for node in ast.walk(each)}
    return {node.id for node in nodes if isinstance(node, ast.Name) and node not in inside}


def variables_in(text: Any) -> set[str]:
    """Return the names in the formulas of a model's ``where``."""
    formulas = (_text(each.value) for each in _ties(ast.walk(split_noise(text)[0])))
    return {name for each in formulas if each for name in Formula.of(each).names}


def _ties(nodes: Iterable[ast.AST]) -> list[ast.keyword]:
    calls = (each for each in nodes if isinstance(each, ast.Call))
    return [k for each in calls if getattr(each.func, "attr", "") == "where" for k in each.keywords]

"""Parsing users' expressions into trees. Nothing is ever run as Python."""

import ast
import re
import unicodedata

from marglik.common.errors import MarglikError
from marglik.common.isolation import without_warnings

MAX_LENGTH = 2000
MAX_DEPTH = 100


def identifier(text: str) -> str:
    """Names as Python's parser gives them back, with `lambda`, a usual name for a rate, allowed."""
    if any(unicodedata.decomposition(each).startswith("<super>") for each in text):
        raise MarglikError(f"Write the power in {text[:60]!r} with ^.")  # x⁴ must not become x4
    return re.sub(r"\blambda\b", "lambda_", unicodedata.normalize("NFKC", text))


def parse(text: object, what: str) -> ast.expr:
    if not isinstance(text, str) or not text.strip():
        raise MarglikError(f"{what} must be text, not {text!r}.")
    if len(text) > MAX_LENGTH:
        raise MarglikError(f"{what} is longer than the limit of {MAX_LENGTH} characters.")
    too_deep = MarglikError(f"{what} is nested deeper than the limit of {MAX_DEPTH}.")
    plain = (
        " ".join(text.split())
        .replace("²", "^2")
        .replace("³", "^3")
        .replace("^", "**")
        .replace("−", "-")
        .replace("×", "*")
    )
    plain = identifier(plain)
    try:
        with without_warnings():
            tree = ast.parse(plain, mode="eval").body
    except (RecursionError, MemoryError):
        raise too_deep from None
    except (SyntaxError, ValueError) as error:
        raise MarglikError(f"{what} cannot be read ({error.args[0]}): {text[:80]!r}.") from None
    level: list[ast.AST] = [tree]
    for _ in range(MAX_DEPTH):
        level = [child for node in level for child in ast.iter_child_nodes(node)]
    if level:
        raise too_deep
    return tree


def literal_number(node: ast.expr) -> float | None:
    """The node's value if it is a plain, perhaps signed, number."""
    match node:
        case ast.Constant(value=bool()):
            return None
        case ast.Constant(value=int(value) | float(value)):
            return float(value) if abs(value) < 1e308 else float("inf")
        case ast.UnaryOp(op=ast.USub() | ast.UAdd() as sign, operand=operand):
            inner = literal_number(operand)
            return -inner if inner is not None and isinstance(sign, ast.USub) else inner
    return None

"""The curve of a study's formula, such as ``amplitude * exp(-rate * x)``."""

from collections.abc import Mapping
from typing import Any

from marglik.common.errors import MarglikError, suggestion
from marglik.common.syntax import identifier
from marglik.model.curve.formula import Formula
from marglik.model.declarations.curve import Curve


def formula_curve(text: Any, priors: Mapping[str, Any]) -> Curve:
    priors = {identifier(name): prior for name, prior in priors.items()}
    names = (formula := Formula.of(text)).names
    for name in priors.keys() - names:
        raise MarglikError(f"The formula has no parameter {name!r}. {suggestion(name, names)}")
    if missing := [name for name in names if name not in priors]:
        raise MarglikError(f"The formula has no prior for {', '.join(missing)}.")
    return Curve(formula, **{name: priors[name] for name in names})

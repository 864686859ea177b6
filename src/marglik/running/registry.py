"""The methods by name."""

from typing import Any

from marglik.common.errors import MarglikError, suggestion
from marglik.methods.bic import Bic
from marglik.methods.exact import Exact
from marglik.methods.importance import Importance
from marglik.methods.integrated_laplace import IntegratedLaplace
from marglik.methods.laplace import Laplace
from marglik.methods.linear import Linear
from marglik.methods.mcmc import Mcmc
from marglik.methods.method import Method
from marglik.methods.nested import Nested
from marglik.methods.quickbayes import QuickBayes, QuickBayesPackage
from marglik.methods.smc import Smc

METHODS: dict[str, type[Method]] = {
    method.name: method
    for method in (
        Exact,
        Linear,
        IntegratedLaplace,
        Laplace,
        QuickBayes,
        QuickBayesPackage,
        Bic,
        Importance,
        Nested,
        Mcmc,
        Smc,
    )
}


def as_method(method: Any) -> Method:
    if isinstance(method, type) and issubclass(method, Method) and not method.is_outside:
        return method()
    if isinstance(method, Method):
        if method.is_outside and method.name in METHODS:
            raise MarglikError(f"{method.name} is one of marglik's. Give yours another name=.")
        return method
    if callable(method):
        raise MarglikError("Wrap your own function as ml.methods.Custom(function).")
    if not isinstance(method, str) or method not in METHODS:
        raise MarglikError(f"There is no method {method!r}. {suggestion(method, METHODS)}")
    return METHODS[method]()

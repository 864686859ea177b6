"""The methods by name."""

from typing import Any

from marglik import methods
from marglik.common.errors import MarglikError, suggestion
from marglik.methods.method import Method

#: In the order in which a comparison lists them.
METHODS: dict[str, type[Method]] = {
    method.name: method
    for method in (
        methods.Exact,
        methods.Linear,
        methods.IntegratedLaplace,
        methods.Laplace,
        methods.QuickBayes,
        methods.QuickBayesPackage,
        methods.Bic,
        methods.Importance,
        methods.Nested,
        methods.Mcmc,
        methods.Smc,
    )
}
QUICK_METHODS = ("laplace", "importance")


def as_method(method: Any) -> Method:
    """The method that a name, a method's class or a configured method stands for."""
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

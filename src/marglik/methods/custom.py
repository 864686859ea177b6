"""A user's own function as a method."""

import inspect
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from marglik.common import steps, tally
from marglik.common.errors import MarglikError
from marglik.methods.evidence import KINDS, Evidence
from marglik.methods.method import Job, Method
from marglik.model.declarations.model import wrap
from marglik.model.parameters import function_name

# Enough of a nonsensical answer to know it by.
_SHOWN = 60


@dataclass(frozen=True, kw_only=True)
class Custom(Method):
    """Your own estimator of the evidence, for use wherever a method is accepted.

    If the function raises, or returns something else than it should, the result is failed and
    says why. It is the reference for a verdict only where none of marglik's samplers ran.

    Parameters
    ----------
    function : callable
        ``function(model, rng)`` gets a `Model` and a seeded NumPy generator. It returns ln Z, a
        pair of ln Z and its error, or an `Evidence`. `Model.flat` and `fit` are its usual tools.
        If it has a parameter named ``draws``, that gets 4,000 rows from `Model.sample`. All the
        methods of one comparison or repeat share them, and none is charged for them. One named
        ``budget`` gets the most calls that it may make, or None.
    name : str, optional
        In tables and figures. By default the function's own.
    kind : {"approximate", "sampled", "exact", "relative"}
        ``"relative"`` is for a form that lacks a constant, which is judged by its Bayes factors.
    is_rival : bool
        If True, it is only ever on trial: no model's value is taken from it.

    Examples
    --------
    >>> def prior_mean(model, rng):
    ...     flat = model.flat()
    ...     draws = flat.prior_transform(rng.random((10_000, len(flat.names))))
    ...     return np.logaddexp.reduce(flat.log_likelihood(draws)) - np.log(10_000)
    >>> study = ml.validate(ml.methods.Custom(prior_mean), ["coin", "ten dimensions"], workers=1)
    """

    function: Callable[..., Any] = field(kw_only=False)
    name: str = ""  # type: ignore[misc]
    kind: str = "approximate"  # type: ignore[misc]
    is_rival: bool = False  # type: ignore[misc]

    is_outside = True

    def __post_init__(self) -> None:
        if not callable(self.function):
            raise MarglikError(f"Custom takes a function of (model, rng), not {self.function!r}.")
        if not isinstance(self.name, str):
            raise MarglikError(f"A method's name must be text, not {self.name!r}.")
        if self.kind not in KINDS:
            raise MarglikError(f"kind must be one of {KINDS}, not {self.kind!r}.")
        if not self.name.strip():
            own = function_name(getattr(self.function, "func", self.function))
            object.__setattr__(self, "name", "custom" if own == "<lambda>" else own)

    @property
    def settings(self) -> dict[str, Any]:
        return {"function": function_name(self.function)} | (
            {"is_rival": True} if self.is_rival else {}
        )

    @property
    def takes_draws(self) -> bool:
        """A parameter of that name with a default of its own, such as a count, is the user's."""
        return self._defaults().get("draws", 0) is None

    def _defaults(self) -> dict[str, Any]:
        """Of the parameters after the first two; None for one that has no default."""
        try:
            parameters = list(inspect.signature(self.function).parameters.values())[2:]
        except (TypeError, ValueError):  # compiled code need not publish a signature
            return {}
        bound = getattr(self.function, "keywords", ())  # by functools.partial
        free = (each for each in parameters if each.name not in bound)
        return {each.name: None if each.default is each.empty else each.default for each in free}

    def run(self, job: Job) -> Evidence:
        if self.is_rival and not len(job.model.parameters):  # there is nothing to estimate
            log_z = job.model.log_likelihood(np.empty((1, 0)))[0]
            return self._checked(Evidence(np.nan), log_z, None)
        asked: dict[str, Any] = {"draws": job.draws} if self.takes_draws else {}
        if "budget" in (defaults := self._defaults()):
            asked["budget"] = tally.budget() or defaults["budget"]
        try:
            answer = self.function(wrap(job.model), job.rng, **asked)
        except (Exception, SystemExit) as error:
            steps.logger.debug("%s failed.", self.name, exc_info=True)
            return _failed(f"{self.name} raised {type(error).__name__}: {error}")
        if isinstance(answer, Evidence):
            return self._checked(answer, answer.log_z, answer.error)
        is_pair = isinstance(answer, tuple | list) or np.shape(getattr(answer, "shape", 0)) == (1,)
        if is_pair and len(answer) == 2:
            return self._checked(Evidence(np.nan), *answer)
        return self._checked(Evidence(np.nan), answer, None)

    def _checked(self, result: Evidence, given: Any, given_error: Any) -> Evidence:
        log_z, error = _real(given), _real(given_error)
        if log_z is None:
            wanted = "ln Z, a pair of ln Z and its error, or an Evidence"
            return _failed(f"{self.name} returned {given!r:.{_SHOWN}}, and not {wanted}.")
        reasons = _sentences(result.reasons)
        if not np.isfinite(log_z):
            return _failed(*reasons or [f"{self.name} returned ln Z = {log_z}."])
        if given_error is not None and (error is None or not 0 <= error < np.inf):
            shown = f"{given_error if error is None else error!r:.{_SHOWN}}"
            return _failed(f"{self.name} returned the error {shown}, not a number of 0 or more.")
        details = {k: v for k, v in result.details.items() if k != "route" or not result.route}
        return replace(
            result,
            log_z=log_z,
            error=error,
            kind="relative" if result.kind == "relative" else self.kind,
            reasons=reasons,
            notes=_sentences(result.notes),
            details={str(key): _storable(value) for key, value in details.items()},
            route=(),
        )


def _failed(*reasons: str) -> Evidence:
    return Evidence(np.nan, reasons=reasons)


def _numbers(value: Any) -> Any:
    """As an array, or None if it is anything but real numbers."""
    try:
        array = np.asarray(value)
    except (ValueError, TypeError):
        return None
    return array if array.dtype.kind in "fiu" else None


def _real(value: Any) -> float | None:
    array = _numbers(value)
    return float(array.item()) if array is not None and array.size == 1 else None


def _sentences(texts: Any) -> tuple[str, ...]:
    return (
        (texts,)
        if isinstance(texts, str)
        else tuple(t if isinstance(t, str) else str(t) for t in texts)
    )


def _storable(value: Any) -> Any:
    """A saved result holds numbers and text."""
    array = _numbers(value)
    return str(value) if array is None else array.tolist()

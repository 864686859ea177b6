"""The result of one method on one model."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property
from math import isfinite
from typing import Any

import numpy as np

from marglik.common.arrays import Array
from marglik.common.remarks import Reason, sentences
from marglik.common.spelling import printable
from marglik.fitting.fit import Fit
from marglik.fitting.search.result import Search, labelling
from marglik.model.targets.abilities import Layout
from marglik.sampling.checks.audit import audit, audit_by_pymc, audit_imported
from marglik.sampling.estimate import Estimate

KINDS = ("approximate", "sampled", "exact", "relative")
#: The fields of a result that hold (chain, draw, ...) arrays, with ArviZ's name for each.
GROUPS = {"draws": "posterior", "sample_stats": "sample_stats", "log_likelihood": "log_likelihood"}


@dataclass(frozen=True)
class Cost:
    """Wall-clock seconds, and calls of the likelihood, those of a shared search included.

    The calls are NaN if they could not be counted.
    """

    seconds: float = 0.0
    evaluations: float = 0


class _Terms(dict[str, Any]):
    """Details that give "route" when asked for it, but do not list it.

    Programs add up a closed form's details, or round each, so those must stay all numbers.
    """

    route: list[str]

    def __missing__(self, key: str) -> Any:
        return {"route": self.route}[key]

    def __contains__(self, key: object) -> bool:
        return key == "route" or super().__contains__(key)

    def get(self, key: str, default: Any = None) -> Any:
        return self[key] if key in self else default  # noqa: SIM401


@dataclass(frozen=True, eq=False, repr=False)
class Evidence:
    """One estimate of a model's evidence, with how far to trust it.

    Attributes
    ----------
    log_z : float
        Natural logarithm of the evidence; NaN if the method failed.
    error : float or None
        One standard deviation of `log_z`; None for closed forms.
    reasons : tuple of str
        Why the result is suspect or failed, with advice. Empty if it is ok.
    method : str
        The method's name.
    kind : str
        ``"sampled"``, ``"exact"``, ``"approximate"``, or ``"relative"`` for a closed form that
        lacks a constant, so that only its differences between models mean anything.
    notes : tuple of str
        How the result was had. They are no cause for distrust.
    details : dict
        The terms of a closed form, or the diagnostics of a sampler; and as ``"route"``, `route`.
    fit : Fit or None
        The fit that a closed form rests on.
    draws, sample_stats : dict
        Equally weighted posterior draws and sampler statistics, as (chain, draw, ...) arrays.
    seed : int or None
        Passing it to `evidence` with the same `settings` repeats a sampled result.
    settings, versions : dict
        The method's settings, and the versions of the packages used.
    cost : Cost
        ``.seconds`` and ``.evaluations``: every call of the likelihood, the search included. A
        call with its gradient counts as one, and a curve as often as its most called term. They
        are NaN if a user's method made its calls where they could not be counted.
    log_likelihood : dict
        With ``loo=True``, each observation's term of ln L at each draw.
    layout : Layout
        A PyMC model's ``.dims``, ``.coords`` and ``.observed`` data, which `posterior` carries.
    route : tuple of str
        The steps that ran, in order, fallbacks included. The manual's page on methods lists them.

    Examples
    --------
    >>> model = ml.Model(lambda a: -0.5 * a**2, a=ml.Normal(0, 1))  # ln Z = -0.35
    >>> found = ml.evidence(model, "laplace")
    >>> round(found.log_z, 2), found.status
    (-0.35, 'ok')
    """

    log_z: float
    error: float | None = None
    reasons: tuple[str, ...] = ()
    method: str = ""
    kind: str = ""
    notes: tuple[str, ...] = ()
    details: Mapping[str, Any] = field(default_factory=dict)
    fit: Fit | None = None
    draws: Mapping[str, Array] = field(default_factory=dict)
    sample_stats: Mapping[str, Array] = field(default_factory=dict)
    seed: int | None = None
    settings: Mapping[str, Any] = field(default_factory=dict)
    versions: Mapping[str, str] = field(default_factory=dict)
    cost: Cost = Cost()
    log_likelihood: Mapping[str, Array] = field(default_factory=dict)
    layout: Layout = field(default_factory=Layout)
    route: tuple[str, ...] = ()

    def __post_init__(self) -> None:
        if not (self.route or self.method):
            return
        if self.route and self.kind == "sampled" and not is_outside(self):
            details = {**self.details, "route": list(self.route)}
        else:
            details = _Terms(self.details)
            details.route = list(self.route)
        object.__setattr__(self, "details", details)

    @property
    def reason_kinds(self) -> tuple[str, ...]:
        """A short fixed word for each of `reasons`, such as ``"modes"``, for programs to test."""
        plain = "failure" if self.status == "failed" else "other"
        return tuple(getattr(each, "kind", plain) for each in self.reasons)

    @property
    def status(self) -> str:
        """``"ok"``, ``"suspect"`` (the value is kept, but see `reasons`) or ``"failed"``."""
        if not isfinite(self.log_z):
            return "failed"
        return "suspect" if self.reasons else "ok"

    @cached_property
    def posterior(self) -> Any:
        """The draws for ArviZ (`InferenceData`, or `DataTree` from 1.0); None for closed forms."""
        from marglik.pymc_bridge.stack import inference_data

        if not self.draws:
            return None
        groups = {group: getattr(self, name) for name, group in GROUPS.items()}
        return inference_data(self.layout, **groups)

    def __repr__(self) -> str:
        error = "" if self.error is None else f" ± {self.error:.3f}"
        return printable(f"Evidence({self.method}: ln Z = {self.log_z:.3f}{error}, {self.status})")

    def __str__(self) -> str:
        return printable("\n  ".join([repr(self), *self.reasons, *self.notes]))


def is_outside(result: Evidence) -> bool:
    """Return whether a user's function gave the result."""
    return "function" in result.settings


def is_rival(result: Evidence) -> bool:
    """Return whether it is from a method that is only ever on trial."""
    return bool(result.settings.get("is_rival"))


def failed(reason: Reason) -> Evidence:
    """Return a result that has no value, for this reason."""
    return Evidence(np.nan, reasons=sentences([reason]))


def sampled_evidence(estimate: Estimate, found: Search | None, by_pymc: bool = True) -> Evidence:
    """Return a sampler's estimate with its draws by name, after the audit of the shared parts.

    `found` gives the order in which lines are shown. With `by_pymc` the density is also checked
    against PyMC's own, which takes importing it.
    """
    space, target, shape = estimate.space, estimate.space.target, estimate.chains.shape[:2]
    values = space.values(estimate.points)
    reasons = [*estimate.reasons, *audit_imported(target, values), *target.reasons_at(values)]
    if space.is_shared:
        reasons += audit(space, estimate.points, values)
    if found and target.groups:
        values = labelling(found.objective, found.modes[0]).arranged(values)
    if space.is_shared and by_pymc and all(each.kind != "random" for each in reasons):
        reasons += audit_by_pymc(target, values)
    named = target.name_draws(values)
    return Evidence(
        estimate.log_z,
        estimate.error,
        sentences(reasons),
        notes=sentences([*estimate.notes, *target.notes]),
        details=estimate.details,
        draws={name: np.reshape(rows, shape + rows.shape[1:]) for name, rows in named.items()},
        sample_stats=estimate.statistics,
    )

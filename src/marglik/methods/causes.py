"""A closed form's miss in ln Z as a sum of causes.

Each form is Laplace's approximation with some of its terms changed. So its causes are those
changes, and then the causes of Laplace's own miss.
"""

from dataclasses import dataclass
from math import log, pi

import numpy as np

from marglik.common.arrays import LOG_2PI, Array
from marglik.methods.evidence import Evidence, is_outside
from marglik.methods.laplace import exact_gaussian
from marglik.methods.laplace_causes import laplace_causes
from marglik.methods.quickbayes import line_count
from marglik.methods.shared import maximum_likelihood, modes_of
from marglik.model.targets.target import Target

#: What each cause is.
MEANINGS = {
    "bounds": "the Gaussian reaches past the prior's bounds, or the mode is on one",
    "overlapping lines": "the Gaussian reaches where lines swap, which N! counts again",
    "other modes": "they hold mass that the Gaussian about the highest leaves out",
    "shape": "the posterior about that mode is not Gaussian",
    "shape of the effects": "given the hyperparameters, they are not Gaussian",
    "prior volume": "the form's own prior, or none, in the place of the model's",
    "parameter count": "its factor 4π for each line suits two parameters a line",
    "curvature": "its width of the posterior is not that of the exact Hessian",
    "best fit": "its misfit is not that at the posterior's mode",
    "line orders": "its N! is not the number of equal modes",
    "penalty": "the package's own, for a large covariance",
    "constant": "the likelihood's normalisation, which cancels in a Bayes factor",
}
_EXPLAINED = ("laplace", "integrated-laplace", "quickbayes", "quickbayes-1.0", "bic")


@dataclass(frozen=True)
class _Laplace:
    """The terms of Laplace's approximation, as densities and volumes of the parameters' values."""

    log_likelihood: float
    log_prior: float
    log_volume: float
    log_copies: float
    #: ln of the Jacobian from working coordinates to values.
    log_jacobian: float


def has_causes(result: Evidence) -> bool:
    """Return whether it is a value from a form whose terms are known."""
    return result.method in _EXPLAINED and not is_outside(result) and result.status != "failed"


def causes_of(target: Target, result: Evidence, log_z: float, draws: Array) -> dict[str, float]:
    """Return each cause's share of the result less the true `log_z`, given posterior rows."""
    if result.method == "integrated-laplace":  # its quadrature covers bounds and every mode found
        inner = float(np.nan_to_num(result.details.get("inner_error", 0.0)))
        outer = {"bounds": 0.0, "other modes": 0.0, "shape": result.log_z - log_z - inner}
        return outer | {"shape of the effects": inner}
    found = modes_of(target)
    gaussian, mode = exact_gaussian(found)[0], found.modes[0]
    causes = target.memo.recall(
        f"causes of {log_z!r}", lambda: laplace_causes(found, gaussian, log_z, draws)
    )
    jacobian = float(np.log(found.objective.coordinates.jacobian(mode.point)).sum())
    height = float(found.target.data_log_likelihood(found.values[:1])[0])
    prior, volume = -mode.cost - height - jacobian, gaussian.log_volume + jacobian
    changes = _changes(target, result, _Laplace(height, prior, volume, found.log_copies, jacobian))
    # These arise only in some models and forms, and are left out where they do not.
    rare = ("line orders", "penalty", "best fit", *["curvature"] * (result.method == "laplace"))
    return {k: each for k, each in changes.items() if k not in rare or abs(each) > 1e-9} | causes


def _changes(target: Target, result: Evidence, laplace: _Laplace) -> dict[str, float]:
    """The form's terms less Laplace's."""
    terms, size = result.details, len(target.parameters)
    if result.method == "laplace":
        return {"curvature": terms["log_volume"] + laplace.log_jacobian - laplace.log_volume}
    if result.method == "bic":
        return {
            "prior volume": -laplace.log_prior,
            "curvature": terms["penalty"] - laplace.log_volume,
            "line orders": -laplace.log_copies,
            "best fit": terms["log_likelihood"] - laplace.log_likelihood,
        }
    fit, is_published = maximum_likelihood(target).fit, result.method == "quickbayes"
    assert fit.chi_squared is not None
    constant = fit.log_likelihood + fit.chi_squared / 2
    # The published determinant is of 2 JᵀJ, and the package's of JᵀJ.
    gaussian = size / 2 * (log(4 * pi) if is_published else LOG_2PI)
    factors = line_count(target, with_distinguishable=is_published) * log(4 * pi)
    prior = terms["prior"] + terms.get("distinguishable", 0.0) - factors
    return {
        "prior volume": prior - laplace.log_prior,
        "parameter count": factors - gaussian,
        "curvature": gaussian + terms["hessian"] - laplace.log_volume,
        "line orders": terms["factorial"] - laplace.log_copies,
        "best fit": terms["misfit"] + constant - laplace.log_likelihood,
        "penalty": terms.get("penalty", 0.0),
        "constant": -constant,
    }

"""The exact evidence of conjugate linear models."""

from dataclasses import dataclass

import numpy as np

from marglik.common import steps
from marglik.common.remarks import Reason
from marglik.fitting.diagnosis import USE_SAMPLING
from marglik.methods.evidence import Evidence, failed
from marglik.methods.method import Job, Method
from marglik.methods.shared import best_fit, modes_of
from marglik.model.linear.conjugate import marginalise
from marglik.model.priors.distributions import Normal
from marglik.model.targets.target import Target


@dataclass(frozen=True, kw_only=True)
class Exact(Method):
    """For a `ConjugateModel`, or a curve with known errors, linear in `Normal` parameters.

    Examples
    --------
    >>> data = ml.Data([0, 1, 2, 3, 4], [0.1, 1.0, 2.1, 2.9, 4.0], sigma=0.1)
    >>> model = ml.ConjugateModel(np.ones((5, 1)), data, mean=[0], cov=[[9]])
    >>> ml.evidence(model, ml.methods.Exact(), seed=1).status
    'ok'
    """

    name = "exact"
    kind = "exact"

    def obstacle(self, target: Target) -> str | None:
        all_normal = all(type(prior) is Normal for prior in target.parameters.scalars)
        if target.conjugate or (all_normal and len(target.parameters) and target.linear_mask.all()):
            return None
        return (
            "The exact evidence needs a ConjugateModel, or a curve with known errors that is "
            "linear in all its parameters, each with a Normal prior."
        )

    def run(self, job: Job) -> Evidence:
        # The search's model has no shortcut that fails at the posterior, and so may not be linear.
        target = job.model if job.model.conjugate else modes_of(job.model).target
        if self.obstacle(target):
            cause = "At the posterior the curve is not linear after all."
            return failed(Reason("shortcut", cause, USE_SAMPLING))
        log_z = target.conjugate.log_evidence() if target.conjugate else _curve(target)
        fit = best_fit(job.model)
        steps.record("formula")
        return Evidence(log_z, fit=fit)


def _curve(target: Target) -> float:
    curves = target.curves
    assert curves and curves.linearity
    mean, precision = np.array([prior.gaussian for prior in target.parameters.scalars]).T
    design = curves.whiten(curves.linearity.design(mean[None]))
    constant = curves.rescale(design, mean[None])[0]
    columns, y = design[0, :-1].T, design[0, -1]
    misfit, log_determinant = marginalise(columns / np.sqrt(precision), y - columns @ mean)
    return float(constant - 0.5 * (misfit + log_determinant))

"""Schwarz's criterion as an evidence (Krieger 2015, equations 19 to 25)."""

from dataclasses import dataclass

import numpy as np

from marglik.common import steps
from marglik.methods.evidence import Evidence
from marglik.methods.method import Job, Method
from marglik.methods.shared import maximum_likelihood
from marglik.model.targets.target import Target


@dataclass(frozen=True, kw_only=True)
class Bic(Method):
    """ln L − (k/2) ln n at the maximum likelihood: −BIC/2. It ignores the priors.

    Examples
    --------
    >>> data = ml.Data([0, 1, 2, 3, 4], [1.02, 0.58, 0.38, 0.21, 0.14], sigma=0.02)
    >>> model = ml.curves.exponential(ml.Uniform(0, 2), ml.Uniform(0, 5)).given(data)
    >>> log_z = ml.evidence(model, ml.methods.Bic()).log_z
    """

    name = "bic"
    kind = "relative"

    def obstacle(self, target: Target) -> str | None:
        if target.points is None:
            return "BIC needs the number of points. Declare the model with Model.pointwise."
        return None if target.counts_parameters else "BIC does not suit a hierarchical prior."

    def run(self, job: Job) -> Evidence:
        fit = maximum_likelihood(job.model).fit
        assert fit.points is not None
        steps.record("formula")
        terms = {
            "log_likelihood": fit.log_likelihood,
            "penalty": float(-len(fit.parameters) / 2 * np.log(fit.points)),
        }
        return Evidence(sum(terms.values()), details=terms, fit=fit)

"""Which degree of polynomial, under the hierarchical prior of Mana et al.?"""

import numpy as np

from marglik.common.errors import MarglikError
from marglik.common.phrases import in_words
from marglik.comparison.fit_checks import SIGNIFICANCE, findings, outlier_findings
from marglik.fitting.best_fit import regression_fit
from marglik.model.data import Data
from marglik.model.declarations.labels import COUNT
from marglik.model.linear import bases
from marglik.model.linear.regression import regress
from marglik.studies.noise_choice import choose_noise
from marglik.studies.scaling import at_the_limit, require_points
from marglik.studies.sources import Spec, load_data


def design(source: Spec, most: int, noise: str = "auto") -> Spec:
    if noise not in ("auto", "gaussian"):
        raise MarglikError(f"A regression needs Gaussian errors, not {noise}. Give --errors.")
    notes = []
    if (chosen := choose_noise(source, noise)).kind == "poisson":
        source = chosen.source
        notes.append("y is counts. A regression needs Gaussian errors, so they are √N, or 1 for 0.")
    data = load_data(source)
    require_points(data, 3)
    highest = min(most, len(np.unique(data.x)) - 2)
    if highest < most:
        notes.append(f"The points allow degrees up to {highest} only.")
    models = {f"degree {n}": f"regression({n})" for n in range(highest + 1)}
    warnings = at_the_limit(list(models)[-1:] if highest == most else [], "terms")
    if data.sigma is None:
        fitted = regress(bases.polynomial(data.x, highest, centred=True), Data(data.x, data.y, 1.0))
        sigma = float(f"{np.sqrt(fitted.chi_squared / (len(data) - highest - 1)):.3g}")
        if sigma <= 1e-13 * np.abs(data.y).max():
            raise MarglikError("The data have no errors and no scatter. Give one with --errors.")
        source = source | {"errors": sigma}
        warning = (
            f"The data have no errors, so {sigma:g} was estimated from the scatter about degree "
            f"{highest} and treated as known, which overstates the Bayes factors. Give the true "
            "one with --errors."
        )
        warnings = {name: f"{warning} {warnings.get(name, '')}".strip() for name in models}
    common = _against_the_errors(load_data(source), highest)
    doubts = {name: [*filter(None, [warnings.get(name)]), *common] for name in models}
    return {
        "data": source,
        "notes": notes,
        "models": models,
        "factors": {name: {COUNT: degree} for degree, name in enumerate(models)},
        "doubts": {name: texts for name, texts in doubts.items() if texts},
    }


def _against_the_errors(data: Data, degree: int) -> list[str]:
    """A regression's closed form needs known Gaussian errors, so no other noise can be tried."""
    fit = regression_fit(regress(bases.polynomial(data.x, degree, centred=True), data)).fit
    if not (seen := findings(fit, SIGNIFICANCE) + outlier_findings(fit)):
        return []
    return [
        f"Even degree {degree} has {in_words(seen)}, so the degree rests on the errors and on the "
        "curve being a polynomial. --errors none takes the errors from the scatter, --cov gives "
        "their correlation, and --exclude leaves out bad points."
    ]

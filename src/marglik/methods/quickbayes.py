"""The formula of quickBayes (after Sivia et al. 1992), as published and as release 1.0 has it."""

from dataclasses import dataclass
from math import lgamma, log, pi

import numpy as np

from marglik.common import steps
from marglik.common.arrays import Array
from marglik.common.errors import require_positive
from marglik.common.remarks import Reason, sentences
from marglik.fitting.diagnosis import mode_reasons
from marglik.methods.evidence import Evidence
from marglik.methods.method import Job, Method
from marglik.methods.shared import maximum_likelihood, modes_of
from marglik.model.curve.linearity import find_linear
from marglik.model.targets.target import Target
from marglik.sampling.checks.missed_modes import check_search


@dataclass(frozen=True)
class _Lines:
    """How many lines each repeat holds, and the amplitude range of each distinguishable line."""

    repeats: list[int]
    ranges: list[float]


@dataclass(frozen=True, kw_only=True)
class QuickBayes(Method):
    """The published formula, with each term in `details` and no penalty beyond them.

    Parameters
    ----------
    amplitude_max : float, optional
        A_max, the amplitude range of the indistinguishable lines. By default the largest y.

    Examples
    --------
    >>> data = ml.Data([0, 1, 2, 3, 4], [1.02, 0.58, 0.38, 0.21, 0.14], sigma=0.02)
    >>> line = ml.curves.exponential(ml.Uniform(0, 2), ml.Uniform(0, 5))
    >>> models = {"one": line.given(data), "two": line.repeat(2).given(data)}
    >>> ml.compare(models, methods=[ml.methods.QuickBayes()]).methods
    ['quickbayes']
    """

    amplitude_max: float | None = None

    name = "quickbayes"
    kind = "relative"

    def __post_init__(self) -> None:
        if self.amplitude_max is not None:
            require_positive("amplitude_max", self.amplitude_max)

    def obstacle(self, target: Target) -> str | None:
        lines = _lines(target)
        if isinstance(lines, str):
            return f"The quickBayes formula does not apply: {lines}."
        if self._beta(target) <= 0:
            return (
                "The quickBayes formula takes A_max = max(y) times the x range, which is not "
                "positive here. Set amplitude_max."
            )
        return None

    def is_default(self, target: Target) -> bool:
        repeats = bool(target.curves and target.curves.names.lines)
        return repeats and super().is_default(target)

    def _beta(self, target: Target) -> float:
        assert target.curves
        return _span(target) * float(self.amplitude_max or target.curves.y.max())

    def run(self, job: Job) -> Evidence:
        target, lines = job.model, _lines(job.model)
        assert isinstance(lines, _Lines)
        optimum, found = maximum_likelihood(target), modes_of(target)
        assert optimum.fit.chi_squared is not None
        steps.record("formula")
        terms = {
            "factorial": sum(lgamma(count + 1) for count in lines.repeats),
            "prior": sum(lines.repeats) * log(4 * pi / self._beta(target)),
        }
        more, reasons = self._fit_terms(target, lines, optimum.information, optimum.fit.chi_squared)
        terms |= more
        if of_modes := mode_reasons(found, found.modes[0].gaussian) + check_search(found):
            cause = "The fit looks over-parameterised, which the formula does not allow for."
            reasons += [Reason("heuristic", cause), *of_modes]
        return Evidence(
            sum(terms.values()),
            reasons=sentences(reasons),
            notes=sentences(found.notes),
            details=terms,
            fit=optimum.fit,
        )

    def _fit_terms(
        self, target: Target, lines: _Lines, information: Array, chi_squared: float
    ) -> tuple[dict[str, float], list[Reason]]:
        span = _span(target)
        log_determinant, reasons = _log_determinant(2 * information, target)
        terms = {
            "distinguishable": sum(log(4 * pi / (span * width)) for width in lines.ranges),
            "hessian": -0.5 * log_determinant,
            "misfit": -0.5 * chi_squared,
        }
        return terms, reasons


@dataclass(frozen=True, kw_only=True)
class QuickBayesPackage(QuickBayes):
    """The number that quickBayes 1.0 prints, times ln 10, with its penalty named if it fires.

    Parameters
    ----------
    amplitude_max : float, optional
        As for `QuickBayes`. The package always takes the largest y.

    Examples
    --------
    >>> data = ml.Data([0, 1, 2, 3, 4], [1.02, 0.58, 0.38, 0.21, 0.14], sigma=0.02)
    >>> line = ml.curves.exponential(ml.Uniform(0, 2), ml.Uniform(0, 5))
    >>> models = {"one": line.given(data), "two": line.repeat(2).given(data)}
    >>> ml.compare(models, methods=[ml.methods.QuickBayesPackage()]).methods
    ['quickbayes-1.0']
    """

    name = "quickbayes-1.0"

    def obstacle(self, target: Target) -> str | None:
        if (target.points or 0) <= len(target.parameters) and not super().obstacle(target):
            return "quickBayes 1.0 divides by n − k, so it needs more points than parameters."
        return super().obstacle(target)

    def _fit_terms(
        self, target: Target, lines: _Lines, information: Array, chi_squared: float
    ) -> tuple[dict[str, float], list[Reason]]:
        log_determinant, reasons = _log_determinant(information, target)
        points = target.points or 0
        terms = {
            "hessian": -0.5 * log_determinant,
            "misfit": -0.5 * chi_squared * points / (points - len(information)),
            "penalty": 0.0,
        }
        if np.abs(maximum_likelihood(target).fit.covariance).max() > 1:
            terms["penalty"] = -50 * abs(log_determinant) - terms["hessian"]
            cause = (
                f"The package's penalty fired, adding {terms['penalty']:.0f}: a covariance entry "
                "exceeds 1, so it takes 100 |ln det H| for ln det H. What it prints then depends "
                "on the units and on where its fit stopped."
            )
            reasons.append(Reason("heuristic", cause))
        return terms, reasons


def line_count(target: Target, with_distinguishable: bool) -> int:
    """Return how many lines the formula takes a model to have, which it must apply to."""
    lines = _lines(target)
    assert isinstance(lines, _Lines)
    return sum(lines.repeats) + with_distinguishable * len(lines.ranges)


def _span(target: Target) -> float:
    assert target.curves
    return float(np.ptp(target.curves.series[0].data.x))


def _log_determinant(hessian: Array, target: Target) -> tuple[float, list[Reason]]:
    scale = np.sqrt(np.diag(hessian))
    if scale.all():
        values = np.linalg.eigvalsh(hessian / np.outer(scale, scale))
        if values[0] > 1e-14:
            return float(np.log(values).sum() + 2 * np.log(scale).sum()), []
    found = modes_of(target)
    jacobian = found.objective.coordinates.jacobian(found.modes[0].point)
    log_volume = found.modes[0].gaussian.log_volume + np.log(jacobian).sum()
    cause = (
        "H is singular, where the formula is infinite; the prior's width stands in for the "
        "directions that the data leave free."
    )
    return float(len(hessian) * log(2 * pi) - 2 * log_volume), [Reason("singular", cause)]


def _lines(target: Target) -> _Lines | str:
    """The model read as a sum of lines, or why it is none."""
    return target.memo.recall("quickbayes lines", lambda: _find_lines(target))


def _find_lines(target: Target) -> _Lines | str:
    curves = target.curves
    if not curves or target.regression:
        return "the model is no sum of lines"
    if len(curves.series) > 1 or curves.series[0].data.x.ndim > 1 or not curves.has_known_errors:
        return "it needs one data set with a single predictor and known Gaussian errors"
    parameters = target.parameters
    linearity = find_linear(curves.terms, parameters, curves.y, range(len(parameters)))
    splits = [s for s in linearity.splits if len(s.term.columns)] if linearity else []
    if not splits or any(split.has_offset for split in splits):
        return "the model is no sum of lines, each an amplitude times a shape"
    repeated: set[int] = set()
    for lines in curves.names.lines:
        columns = [set(parameters.indices(line).tolist()) for line in lines]
        if any(sum(bool(c & set(s.term.columns)) for c in columns) > 1 for s in splits):
            return "the model is no sum of lines, as its repeated lines sit inside a product"
        repeated = repeated.union(*columns)
    single = {at for s in splits if not repeated & set(s.term.columns) for at in s.linear}
    # An unbounded prior has no range; the flat prior with the same peak density stands in.
    widths = modes_of(target).objective.coordinates.width
    supports = [(np.ptp(parameters.scalars[at].support), widths[at]) for at in sorted(single)]
    ranges = [float(span if np.isfinite(span) else width) for span, width in supports]
    return _Lines([len(lines) for lines in curves.names.lines], ranges)

"""Drawing a curve's linear parameters from their conditional posterior, a truncated Gaussian.

Their probit coordinates are mapped to parameter values one at a time, through the quantiles of that
conditional, and the ratio of prior to proposal density multiplies the likelihood. So the evidence
is unchanged, whatever the proposal, while most of the likelihood's narrow ridge is gone.
"""

from dataclasses import replace

import numpy as np

from marglik.common.arrays import LOG_2PI, Array, batch_slices, in_batches
from marglik.model.curve.curves import Curves
from marglik.model.curve.linearity import Linearity, residuals
from marglik.model.curve.noise import Gaussian
from marglik.model.data import Data
from marglik.model.targets.target import Target
from marglik.spaces.truncated_gaussian import bound_sites, cholesky, truncate

# Speed: the Gaussian errors that approximate other noise are this much wider,
_WIDER = 1.05
# and where the curve nears 0, no less than this share of the least that the data alone suggest.
_LEAST_SHARE = 0.7
# Speed: designs are made in parts that suit the processor's cache. The amplitudes of so many parts
# are drawn together, since that takes hundreds of small steps however few the rows.
_PARTS = 6
# Speed: from this many points, dot products give a Gram matrix sooner than a matrix product does.
_LONG = 700


class Conditional:
    """The Gaussian that a curve's linear parameters follow, given its other parameters.

    `values` are parameter values and `probits` probit coordinates, both as (rows, parameters).
    """

    def __init__(self, target: Target, curves: Curves, linearity: Linearity) -> None:
        self.target, self.curves, self.linearity = target, curves, linearity
        self.columns = linearity.columns
        self._design_size = (len(self.columns) + 1) * len(curves.y)
        self._weights = curves.whiten(np.ones(len(curves.y))) if curves.is_diagonal else None
        priors = [target.parameters.scalars[column] for column in self.columns]
        self.bounds = np.array([prior.support for prior in priors]).T
        self.lower, self.upper = self.bounds
        self.mean, self.precision = np.array([prior.gaussian for prior in priors]).T
        inside = np.clip(self.mean, self.lower, self.upper)
        logs = (prior.log_density(np.array(at)) for prior, at in zip(priors, inside, strict=True))
        quadratic = 0.5 * self.precision @ (inside - self.mean) ** 2
        self._log_prior_constant = sum(map(float, logs)) + quadratic
        # A flat prior gets a weak Gaussian in the proposal, which keeps degenerate lines solvable.
        flat, weak = self.precision == 0, 4 / (self.upper - self.lower) ** 2
        self._proposal_precision = np.where(flat, weak, self.precision)
        self._proposal_mean = self.mean.copy()
        self._proposal_mean[flat] = self.bounds[:, flat].mean(axis=0)
        # The bound that matters is the one at or near zero: amplitudes that cannot change sign.
        self._edges = [
            (place, low, 1.0) if low >= 0 else (place, high, -1.0)
            for place, (low, high) in enumerate(self.bounds.T.tolist())
            if low >= 0 or high <= 0
        ]

    def system(self, values: Array) -> tuple[Array, Array, Array, Array]:
        """The whitened design, its Gram matrix, the constant of ln L, and which rows are finite.

        For k linear parameters the design is (rows, k + 1, data). Its last vector is the data less
        the part of the curve that those parameters do not multiply.
        """
        if self._weights is None:
            design = self.curves.whiten(self.linearity.design(values))
        else:
            design = self.linearity.design(values, self._weights)
        constant = self.curves.rescale(design, values)
        gram = _gram(design)
        finite = np.einsum("bii->b", gram) < 1e300
        gram[~finite] = np.eye(gram.shape[1])
        return design, gram, constant, finite

    def draw(self, values: Array, probits: Array) -> Array:
        """ln(likelihood × prior / proposal) for each row, after drawing its linear parameters.

        They are drawn from their `probits`, and written into `values`.
        """
        rows, per_row = np.arange(len(values)), self._design_size
        with np.errstate(all="ignore"):
            log_likelihood, values[:, self.columns] = in_batches(
                lambda some: self._draw(values[some], probits[some]), rows, per_row // _PARTS
            )
        return log_likelihood

    def log_likelihood(self, values: Array) -> Array:
        """ln L of rows of all the values, as `draw` works it out."""
        design, _, constant, _ = self.system(values)
        return self._log_likelihood(residuals(design, values[:, self.columns]), constant, values)

    def _draw(self, values: Array, probits: Array) -> tuple[Array, Array]:
        """The result of `draw` for one batch, and the linear parameters drawn."""
        parts = batch_slices(len(values), self._design_size)
        designs, grams, constants, finite = zip(
            *(self.system(values[at]) for at in parts), strict=True
        )
        bordered = self._bordered_precision(np.concatenate(grams))
        drawn, log_proposal = self._back_substitute(bordered, probits)
        log_prior = self._log_prior_constant - 0.5 * (drawn - self.mean) ** 2 @ self.precision
        log_likelihood = log_prior - log_proposal
        for at, design, constant in zip(parts, designs, constants, strict=True):
            misfit = residuals(design, drawn[at])
            log_likelihood[at] += self._log_likelihood(misfit, constant, values[at])
        lost = ~(np.concatenate(finite) & np.isfinite(log_likelihood))
        if lost.any():
            self.target.log_likelihood(values[lost])  # raises if the curve itself is NaN there
            log_likelihood[lost], drawn[lost] = -np.inf, self._proposal_mean
        return log_likelihood, drawn

    def _log_likelihood(self, misfit: Array, constant: Array, values: Array) -> Array:
        """ln L of each row, from its whitened residuals."""
        return constant - 0.5 * np.vecdot(misfit, misfit)

    def _bordered_precision(self, gram: Array) -> Array:
        """The conditional's precision, with precision × mean as a last row. Overwrites `gram`."""
        size = len(self.columns)
        shift = self._proposal_precision * self._proposal_mean
        diagonal = np.einsum("bii->bi", gram)
        diagonal[:, :size] = diagonal[:, :size] * (1 + 1e-14) + self._proposal_precision
        diagonal[:, size] = 2 * (diagonal[:, size] + shift @ self._proposal_mean) + 1
        gram[:, size, :size] += shift
        return gram

    def _back_substitute(self, bordered: Array, probits: Array) -> tuple[Array, Array]:
        """The linear parameters, drawn from the last to the first, and their log density."""
        size = len(self.columns)
        # Those not yet drawn are integrated out, each with a Gaussian site in place of its bound.
        site_precision, site_shift = bound_sites(bordered, self._edges)
        if site_precision.any():
            np.einsum("bii->ib", bordered)[:size] += site_precision
            bordered[:, size, :size] += site_shift.T
            bordered[:, size, size] += 2 * (site_shift**2 / (site_precision + 1e-300)).sum(axis=0)
        factor = cholesky(bordered)
        pivots = np.einsum("bii->ib", factor)[:size]
        # The root of each parameter's conditional precision, without its own site.
        own = np.sqrt(np.maximum(pivots**2 - site_precision, self._proposal_precision[:, None]))
        remainder = factor[:, size, :size].T.copy()
        probits = probits[:, self.columns].T
        bounds = self.bounds.T[:, :, None] * own[:, None]
        # Beyond 8.5 standard deviations, a bound changes nothing in double precision.
        reach = 8.5 + np.abs(probits)
        drawn, deviates, log_mass = np.empty_like(probits), probits.copy(), np.zeros(probits.shape)
        for index in reversed(range(size)):
            centre = (pivots[index] * remainder[index] - site_shift[index]) / own[index]
            ends = bounds[index] - centre
            near = np.flatnonzero(np.maximum(ends[0], -ends[1]) > -reach[index])
            if len(near):
                cut = truncate(probits[index].take(near), ends.take(near, axis=1))
                deviates[index, near], log_mass[index, near] = cut
            drawn[index] = (centre + deviates[index]) / own[index]
            remainder[:index] -= factor[:, index, :index].T * drawn[index]
        log_proposal = (np.log(own) - 0.5 * (deviates**2 + LOG_2PI) - log_mass).sum(axis=0)
        return np.minimum(np.maximum(drawn.T, self.lower), self.upper), log_proposal


def _gram(design: Array) -> Array:
    """The inner products of each row's vectors. NumPy's `design @ design.mT` is slower."""
    rows, size, points = design.shape
    gram = np.empty((rows, size, size))
    if points >= _LONG:
        for at in range(size):
            gram[:, at, at:] = gram[:, at:, at] = np.vecdot(design[:, at, None], design[:, at:])
        return gram
    gram[:, :, :-1] = design @ design[:, :-1].mT
    gram[:, :-1, -1] = gram[:, -1, :-1]
    gram[:, -1, -1] = np.vecdot(design[:, -1], design[:, -1])
    return gram


class Approximate(Conditional):
    """A `Conditional` for counts and the like: drawn as if the noise were Gaussian."""

    def _log_likelihood(self, misfit: Array, constant: Array, values: Array) -> Array:
        """ln L of each row under the model's real noise."""
        assert self.target.curves and self._weights is not None
        mean = self.curves.y - misfit / self._weights
        return self.target.curves.per_point("terms", mean, values).sum(axis=1)


def approximate_conditional(target: Target, fit: Array) -> Conditional | None:
    """An approximate conditional, with the errors that the noise has at the values `fit`.

    It is None unless the curve has linear parameters, and light-tailed noise that is not Gaussian.
    """
    curves = target.curves
    if not curves or curves.gaussian or not target.may_use("linearity"):
        return None
    if not all(each.noise.has_light_tails and each.data.cov is None for each in curves.series):
        return None
    weights = curves.whiten(curves.per_point("weights", curves.predict(fit[None]), fit[None])[0])
    series = []
    for each, rows in zip(curves.series, curves.rows, strict=True):
        rough = each.noise.as_gaussian(each.data).sigma
        rough = 1 / weights[rows] if rough is None else rough  # Gaussian, of unknown scale
        sigma = np.fmax(_WIDER / weights[rows], _LEAST_SHARE * np.min(np.asarray(rough)))
        data = Data(each.data.x, each.data.y, np.where(np.isfinite(sigma), sigma, rough))
        series.append(replace(each, data=data, noise=Gaussian(), slots={"scale": 1.0}))
    guide = curves.with_series(tuple(series))
    guide = guide if target.may_use("batches") else guide.without("batches")
    return Approximate(target, guide, guide.linearity) if guide.linearity else None


def conditional_of(target: Target) -> Conditional | None:
    """The model's `Conditional`, or None unless it is a curve with linear parameters."""
    curves = target.quick_curves
    return Conditional(target, curves, curves.linearity) if curves and curves.linearity else None

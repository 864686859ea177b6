"""Sampling coordinates for an imported PyMC model."""

from typing import TYPE_CHECKING, Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from scipy.special import ndtr, stdtrit

from marglik.model.arrays import LOG_2PI, Array
from marglik.model.errors import MarglikError
from marglik.model.pymc.graphs import Graphs, forward
from marglik.model.pymc.interpreter import BatchProgram
from marglik.model.pymc.normalisation import has_own_transform
from marglik.model.space import Space

if TYPE_CHECKING:
    from marglik.model.pymc.imported import PymcTarget


class Unconstrained(Space):
    """PyMC's own unconstrained values, shifted and scaled. The reference is the stand-in prior."""

    target: "PymcTarget"

    def __init__(self, target: "PymcTarget") -> None:
        super().__init__(target)
        self._stand_in = target.stand_in
        self._symbolic = target.graphs.gradient if (target.stretch == 1).all() else None
        if self._symbolic:
            self.gradient_note = "NUTS took its gradients from the PyMC graph."

    def _values(self, points: Array) -> Array:
        return self._stand_in.centre + self._stand_in.scale * points

    def evaluate(self, points: Array) -> tuple[Array, Array]:
        self.evaluations += len(points)
        values = self._values(points)
        return self.target.log_likelihood(values), values

    def log_reference(self, points: Array) -> Array:
        stand_in = self._stand_in
        return (stand_in.log_densities(self._values(points)) + np.log(stand_in.scale)).sum(axis=-1)

    def gradient(self, point: Array, steps: Array) -> tuple[float, Array]:
        if self._symbolic is None:
            found = self.log_density(np.vstack([point, point + np.diag(steps)]))
            with np.errstate(invalid="ignore"):
                value, slope = found[0], (found[1:] - found[0]) / steps
        else:
            self.evaluations += 1
            value, slope = self._symbolic(self._values(point))
            slope = slope * self._stand_in.scale
        return float(value) if value < np.inf else -np.inf, np.where(np.isfinite(slope), slope, 0.0)

    def draw(self, rng: np.random.Generator, count: int) -> Array:
        return rng.standard_t(self._stand_in.freedom, (count, self.dimension))

    def locate(self, values: Array) -> Array:
        return (values - self._stand_in.centre) / self._stand_in.scale

    def read_chains(self, given: Any) -> tuple[Array, dict[str, Array]]:
        posterior = getattr(given, "posterior", given)
        draws = {}
        for variable in self.target.graphs.model.free_RVs:
            try:
                draws[variable.name] = np.asarray(posterior[variable.name])
            except (KeyError, TypeError, IndexError):
                raise MarglikError(f"The posterior has no draws of {variable.name}.") from None
        shape = next(iter(draws.values())).shape[:2]
        if len(shape) < 2 or shape[1] < 20:
            raise MarglikError(
                "The posterior must hold (chain, draw, ...) arrays of 20 or more draws."
            )
        try:
            points = self.locate(self.target.rows_of_draws(draws))
            valid = np.isfinite(self.log_density(points)).all()
        except ValueError:
            valid = False
        if not valid:
            raise MarglikError("The posterior's draws are impossible under this model.")
        statistics = getattr(given, "sample_stats", {})
        diverging = {k: np.asarray(statistics[k]) for k in ("diverging",) if k in statistics}
        return points.reshape(*shape, -1), diverging


class PriorScores(Space):
    """Normal scores, taken through each variable's inverse CDF given its parents.

    A variable without one goes through its stand-in prior, and the ratio of the two densities
    moves into the weight, which is exact.
    """

    target: "PymcTarget"

    def __init__(self, target: "PymcTarget") -> None:
        super().__init__(target)
        self._at_modes = Unconstrained(target)

    @property
    def at_modes(self) -> Space:
        return self._at_modes

    def evaluate(self, points: Array) -> tuple[Array, Array]:
        self.evaluations += len(points)
        target, stand_in = self.target, self.target.stand_in
        values, log_weight = np.tile(stand_in.centre, (len(points), 1)), target.log_factor
        for rows, quantile in zip(target.graphs.slices, target.quantiles, strict=True):
            scores = points[:, rows]
            if quantile:
                values[:, rows] = quantile(values, scores)[0]
            else:
                spread = -np.sign(scores) * stdtrit(stand_in.freedom[rows], ndtr(-np.abs(scores)))
                values[:, rows] += stand_in.scale[rows] * spread
                log_weight = log_weight - stand_in.log_densities(values)[:, rows].sum(axis=1)
        lost = ~np.isfinite(values).all(axis=1)  # a quantile too far out to represent
        values[lost] = stand_in.centre
        priors, likelihood = target.densities(values)
        if (target.stretch != 1).any():
            values = stand_in.centre + target.stretch * (values - stand_in.centre)
            likelihood = target.densities(values)[1]
        indirect = [quantile is None for quantile in target.quantiles]
        log_weight = log_weight + likelihood + priors[:, indirect].sum(axis=1)
        return np.where(lost | ~(log_weight < np.inf), -np.inf, log_weight), values


def quantile_program(graphs: Graphs, index: int) -> BatchProgram | None:
    """From (values so far, scores) to one variable's unconstrained value, if that can be had."""
    model, variable, rows = graphs.model, graphs.model.free_RVs[index], graphs.slices[index]
    if has_own_transform(model, variable) or getattr(variable.owner.op, "ndim_supp", 1):
        return None
    scores = pt.vector(shape=(rows.stop - rows.start,), dtype="float64")
    shaped = scores.reshape(list(graphs.shapes.values())[index])
    trial = np.cos(np.arange(3 * scores.type.shape[0])).reshape(3, -1)
    try:
        if type(variable.owner.op).__name__ == "NormalRV":  # exact far into the tails
            mean, spread = variable.owner.op.dist_params(variable.owner)
            value = mean + spread * shaped
        else:
            value = pm.icdf(variable, pt.erfc(-shaped / np.sqrt(2)) / 2, warn_rvs=False)
        image = model.replace_rvs_by_values([pt.ravel(forward(model, variable, value))])
        program = BatchProgram(
            [graphs.point, scores], graphs.on_point(image), [graphs.trial, trial]
        )
        return program if _matches_density(graphs, index, program, trial) else None
    except Exception:
        return None


def _matches_density(graphs: Graphs, index: int, program: BatchProgram, scores: Array) -> bool:
    """An inverse CDF is used only if its derivative gives back the variable's own density."""
    low, middle, high = (program(graphs.trial, scores + step)[0] for step in (-1e-4, 0, 1e-4))
    values = graphs.trial.copy()
    values[:, graphs.slices[index]] = middle
    with np.errstate(all="ignore"):
        implied = (-0.5 * (scores**2 + LOG_2PI) - np.log(np.abs(high - low) / 2e-4)).sum(axis=1)
    return bool(
        np.allclose(implied, graphs.densities(values)[0][:, index], 0, 1e-4 * scores.shape[1])
    )

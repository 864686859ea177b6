"""Inverse CDFs of an imported model's variables, given their parents."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from marglik.common.arrays import LOG_2PI, Array
from marglik.pymc_bridge.fallbacks import CheckFailed
from marglik.pymc_bridge.graphs import Graphs
from marglik.pymc_bridge.interpreter import BatchProgram, replaced
from marglik.pymc_bridge.transforms import forward, has_own_transform


def quantile_program(graphs: Graphs, index: int) -> BatchProgram | None:
    """From (values so far, probit coordinates) to one variable's unconstrained value, or None."""
    model, variable, rows = graphs.model, graphs.free[index], graphs.slices[index]
    if has_own_transform(model, variable) or getattr(variable.owner.op, "ndim_supp", None) != 0:
        return None
    probits = pt.vector(shape=(rows.stop - rows.start,), dtype="float64")
    shaped = probits.reshape(list(graphs.shapes.values())[index])
    trial = np.cos(np.arange(3 * probits.type.shape[0])).reshape(3, -1)
    given_up = f"{variable.name} has no quantile function, so a reweighted pseudo-prior replaces it"
    with graphs.fallbacks.noting(given_up):
        if type(variable.owner.op).__name__ == "NormalRV":  # exact far into the tails
            mean, scale = variable.owner.op.dist_params(variable.owner)
            value = mean + scale * shaped
        else:
            value = pm.icdf(variable, pt.erfc(-shaped / np.sqrt(2)) / 2, warn_rvs=False)
        image = model.replace_rvs_by_values([pt.flatten(forward(model, variable, value))])
        outputs = replaced(graphs.on_point(graphs.on_parts(image)), {})
        program = BatchProgram(
            [graphs.point, probits], outputs, [graphs.trial, trial], graphs.fallbacks
        )
        if not _matches_density(graphs, index, program, trial):
            raise CheckFailed("PyMC's does not give back the density")
        return program
    return None


def _matches_density(graphs: Graphs, index: int, program: BatchProgram, probits: Array) -> bool:
    """An inverse CDF is used only if its derivative gives back the variable's own density."""
    low, middle, high = (program(graphs.trial, probits + step)[0] for step in (-1e-4, 0, 1e-4))
    values = graphs.trial.copy()
    values[:, graphs.slices[index]] = middle
    with np.errstate(all="ignore"):
        implied = (-0.5 * (probits**2 + LOG_2PI) - np.log(np.abs(high - low) / 2e-4)).sum(axis=1)
    return bool(
        np.allclose(implied, graphs.densities(values)[0][:, index], 0, 1e-4 * probits.shape[1])
    )

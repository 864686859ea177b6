"""Knowing an improper prior by its density, whatever its class is called."""

import numpy as np

from marglik.pymc_bridge.graphs import Graphs
from marglik.pymc_bridge.normalisation import improper, is_standard

# Correctness: pairs of distances in the unconstrained value. The first are far past any real
# prior's width. The second serve a logarithm, which overflows before those, and past which a proper
# density must at least be falling.
_FAR, _NEAR = (1e30, 1e60), (150.0, 300.0)
_ROUNDING = 1e-6


def refuse_unbounded(graphs: Graphs) -> None:
    """A proper density falls faster than 1/distance, for one entry and for all together."""
    for index, (variable, rows) in enumerate(zip(graphs.free, graphs.slices, strict=True)):
        if is_standard(graphs.model, variable):
            continue
        ways = np.zeros((2, len(graphs.start)))
        ways[0, rows] = ways[1, rows.start] = 1.0
        is_plain = graphs.snapshot.transforms[variable] is None
        distances = np.array(_FAR if is_plain else _NEAR)
        points = graphs.start + distances[:, None, None] * np.vstack([ways, -ways])
        with np.errstate(all="ignore"):
            near, far = graphs.densities(np.concatenate(points))[0][:, index].reshape(2, -1)
            allowed = np.log(distances[1] / distances[0]) if is_plain else 0.0
            if (np.isfinite(near + far) & (far + allowed > near - _ROUNDING)).any():
                raise improper(variable.name)

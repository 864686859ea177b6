"""The normalised densities of the families whose constants PyMC leaves out or has had wrong.

They take the place of PyMC's while a model's graph is built, so they also serve inside a mixture
or beside missing values. How far the installed PyMC is from them is measured, never assumed.
"""

from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from functools import partial
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from marglik.pymc_bridge import spatial
from marglik.pymc_bridge.flags import interpreted
from marglik.pymc_bridge.internals import (
    CARRV,
    ICARRV,
    LKJCholeskyCovRV,
    LKJCorrRV,
    check_parameters,
    default_transform,
    log_density_rules,
)

#: The name of each such family, by the class of its operation.
FAMILIES = {CARRV: "CAR", ICARRV: "ICAR", LKJCholeskyCovRV: "LKJ", LKJCorrRV: "LKJ"}


@contextmanager
def exact_densities() -> Iterator[None]:
    """A context in which PyMC has these densities, and draws CAR and ICAR fields from them."""
    rules: dict[type, Callable[..., Any]] = {
        CARRV: spatial.log_car,
        ICARRV: spatial.log_icar,
        LKJCholeskyCovRV: _lkj_cholesky_cov,
        LKJCorrRV: partial(_lkj_corr, log_density_rules.dispatch(LKJCorrRV)),
    }
    with interpreted(), ExitStack() as undo:
        for kind, rule in rules.items():
            undo.callback(log_density_rules.register, kind, log_density_rules.dispatch(kind))
            log_density_rules.register(kind, rule)
        for kind, draw in ((CARRV, spatial.draw_car), (ICARRV, spatial.draw_icar)):
            undo.callback(setattr, kind, "rng_fn", vars(kind)["rng_fn"])
            kind.rng_fn = staticmethod(draw)
        yield


def _log_lkj_volume(size: int, eta: Any) -> Any:
    """ln ∫ det(R)^(eta - 1) dR over correlation matrices (Lewandowski, Kurowicka and Joe 2009)."""
    k, eta = np.arange(1, size), pt.cast(eta, "float64").squeeze()
    each = k / 2 * np.log(np.pi) + pt.gammaln(eta + (size - 1 - k) / 2)
    return each.sum() - (size - 1) * pt.gammaln(eta + (size - 1) / 2)


def _log_lkj_of_factor(log_diagonal: Any, size: int, eta: Any) -> Any:
    """ln of the LKJ density over the entries below a correlation's Cholesky factor's diagonal."""
    powers = 2 * pt.cast(eta, "float64").squeeze() - 3 + size - np.arange(size)
    return (powers * log_diagonal).sum(-1) - _log_lkj_volume(size, eta)


def _lkj_corr(pymc_rule: Any, op: Any, values: Sequence[Any], *inputs: Any, **options: Any) -> Any:
    (value,), (*_, size, eta) = values, inputs
    size = int(size.eval().item())
    if op.ndim_supp == 2:  # the value is the Cholesky factor
        log_diagonal = pt.log(pt.diagonal(value, axis1=-2, axis2=-1))
        return check_parameters(_log_lkj_of_factor(log_diagonal, size, eta), eta > 0)
    # The value lists the correlations. Where they are all 0, PyMC's density is its constant alone.
    here, constant = (pymc_rule(op, [each], *inputs) for each in (value, pt.zeros(value.shape)))
    return here - constant - _log_lkj_volume(size, eta)


def _lkj_cholesky_cov(_: Any, values: Sequence[Any], *inputs: Any, **options: Any) -> Any:
    """Over the packed lower triangle of a covariance's Cholesky factor."""
    (value,), (*_, size, eta, scale_prior) = values, inputs
    size = int(size.eval().item())
    rows, columns = np.tril_indices(size)
    scales = pt.sqrt((value[..., None, :] ** 2 * (rows == np.arange(size)[:, None])).sum(-1))
    diagonal = value[..., np.flatnonzero(rows == columns)]
    log_diagonal = pt.log(diagonal) - pt.log(scales)
    # Row k is its length times a point on a sphere of k dimensions.
    log_jacobian = (log_diagonal - np.arange(size) * pt.log(scales)).sum(-1)
    total = _log_lkj_of_factor(log_diagonal, size, eta) + log_jacobian
    total += _log_positive_part(scale_prior, scales)
    return check_parameters(pt.switch((diagonal > 0).all(-1), total, -np.inf), eta > 0)


def _log_positive_part(prior: Any, scales: Any) -> Any:
    """ln of a prior's density at a vector of scales, given that they are positive."""
    log_density = pm.logp(prior, scales, warn_rvs=False)
    if getattr(prior.owner.op, "ndim_supp", 0):
        return log_density
    if getattr(default_transform(prior.owner.op, prior), "name", "") not in ("log", "logodds"):
        # Just below 0, since PyMC's CDF of a prior that is truncated at 0 can be NaN there.
        edge = pt.zeros_like(scales) - np.finfo(scales.dtype).tiny
        log_density -= pt.log1mexp(pm.logcdf(prior, edge, warn_rvs=False))
    return log_density.sum(-1)

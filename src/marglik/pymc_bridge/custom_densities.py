"""Whether a density that a user or another package wrote integrates to 1, found by integrating it.

One whose entries are independent is integrated entry by entry, by the trapezoid rule. A prior of
dependent entries is integrated by importance sampling.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pymc as pm
from pytensor.tensor.math import Sum
from scipy import stats
from scipy.special import expit, log_expit

from marglik.common.arrays import Array, log_sum_exp
from marglik.common.remarks import Reason
from marglik.model.priors.pseudo_prior import PseudoPrior
from marglik.pymc_bridge.exact_densities import exact_densities
from marglik.pymc_bridge.families import is_derived
from marglik.pymc_bridge.graphs import Graphs
from marglik.pymc_bridge.interpreter import Program, replaced
from marglik.pymc_bridge.snapshot import plain

#: From (point, entry) values to ln of each entry's density, in the same shape.
ByEntry = Callable[[Array], Array]


@dataclass(frozen=True)
class _Tuning:
    #: Correctness: in ln Z, how far a prior's integral may be from 1, its error included.
    tolerance: float = 0.05
    #: Correctness: the nodes are at sinh(u) widths from the centre, for u up to this. That loses
    #: 1e-5 of a Cauchy distribution.
    reach: float = 12.0
    #: Speed: the nodes of each pass. Each places the next, and the last gives the integral.
    prior_nodes: tuple[int, ...] = (201, 201, 8001)
    likelihood_nodes: tuple[int, ...] = (61, 61, 301)
    #: Speed: likewise the draws of importance sampling, which says nothing past this many entries.
    draws: tuple[int, ...] = (2000, 2000, 2000, 10_000)
    most_entries: int = 30
    #: Speed: counts are summed up to ten times the largest one seen, but within these limits.
    counts: tuple[int, int] = (300, 3000)
    #: Correctness: a likelihood passes if this share of its terms integrate to 1. The others may be
    #: censored, and so be probabilities and not densities.
    least_share: float = 0.1
    #: Correctness: in ln of the integral, how far one such term may be from 0.
    term_tolerance: float = 0.005


_TUNING = _Tuning()
# Those of proportions and of angles.
_INTERVALS = (0.0, 1.0), (-np.pi, np.pi), (0.0, 2 * np.pi)


def prior_reasons(
    graphs: Graphs, index: int, pseudo_prior: PseudoPrior, log_factor: float
) -> list[Reason]:
    """Return a reason unless a free variable's prior, times exp(`log_factor`), integrates to 1."""
    variable, rows = graphs.free[index], graphs.slices[index]
    program = graphs.batch([graphs.log_densities[index].ravel()])

    def terms(parents: Array, values: Array) -> Array:
        points = np.tile(parents, (len(values), 1))
        points[:, rows] = values
        return _possible(program(points)[0])

    centre, scale = pseudo_prior.centre[rows], pseudo_prior.scale[rows]
    for parents in graphs.trial[::2] if graphs.has_parents[index] else graphs.trial[1:2]:
        given = partial(terms, parents)
        if _is_by_entry(given, parents[rows], scale):
            logs, errors = _by_trapezoids(given, centre, scale, _TUNING.prior_nodes)
            log_total, error = logs.sum(), errors.sum()
        elif is_derived(graphs.model, variable):
            return []
        else:
            log_total, error = _by_importance(given, centre, scale)
        if not abs(log_total + log_factor) + error < _TUNING.tolerance:
            return [_prior_reason(variable.name, log_total + log_factor, error)]
    return []


def _prior_reason(name: str, log_total: float, error: float) -> Reason:
    advice = "Write it with PyMC's own distributions, or as the `dist` of a CustomDist."
    if not (abs(log_total) > 2 * error and error < 1):
        return Reason(
            "normalisation", f"Nothing shows that {name}'s prior integrates to 1.", advice
        )
    cause = (
        f"The prior density of {name} integrates to {np.exp(min(log_total, 700)):.3g}, not 1, so "
        f"this value is off by about {log_total:+.2f}."
    )
    return Reason("normalisation", cause, advice)


def likelihood_reasons(graphs: Graphs, variable: Any) -> list[Reason]:
    """Return a reason unless an observed variable's terms are seen to integrate to 1.

    A `logp` seldom says where its values may lie, so each of the usual ranges is tried.
    """
    data, value = graphs.layout.observed[variable.name], plain(variable).type()
    with exact_densities():
        term = pm.logp(variable, value, warn_rvs=False)
        while term.owner and isinstance(term.owner.op, Sum):  # a logp often adds up its terms
            (term,) = term.owner.inputs
        (term,) = graphs.model.replace_rvs_by_values([term])
        outputs = replaced(graphs.on_point(graphs.on_parts([term.ravel()])), {}, quickly=True)
        program = Program([graphs.point, value], outputs)

    def terms(point: Array, values: Array) -> Array:
        shaped = values.reshape(len(values), *data.shape).astype(value.dtype)
        return _possible(np.array([program(point, each)[0] for each in shaped]))

    data = data.astype(float)
    is_whole, flat = bool((data == np.round(data)).all()), data.ravel()
    for point in graphs.trial[::2]:
        given = partial(terms, point)
        if not _is_by_entry(given, flat, np.ones(data.size)):
            return [unchecked_likelihood(variable.name)]
        found = _sums(given, flat) if is_whole else []
        if value.dtype.startswith("float"):
            found += _integrals(given, flat)
        passes = (np.mean(np.abs(logs) < _TUNING.term_tolerance + 2 * e) for logs, e in found)
        if max(passes) < _TUNING.least_share:
            cause = f"The terms of {variable.name}'s likelihood do not integrate to 1."
            advice = (
                "Give its logp every constant. If it is a whole log likelihood as it is, as with "
                'weights or censoring, say so with potentials="likelihood".'
            )
            return [Reason("normalisation", cause, advice)]
    return []


def unchecked_likelihood(name: str) -> Reason:
    cause = f"Nothing shows that {name}'s likelihood integrates to 1."
    advice = 'If its logp has every constant, say so with potentials="likelihood".'
    return Reason("normalisation", cause, advice)


def _sums(terms: ByEntry, data: Array) -> list[tuple[Array, Array]]:
    """ln of each entry's sum, and its error: over 0 and 1, over all counts, and from 1."""
    last = int(np.clip(10 * data.max(), *_TUNING.counts))
    logs = terms(np.arange(last + 1.0)[:, None] + np.zeros(len(data)))
    beyond = np.exp(np.minimum(logs[-1], 0)) * last * (logs[-1] < logs[-2])
    ranges = (logs[:2], 0 * beyond), (logs, beyond), (logs[1:], beyond)
    return [(log_sum_exp(each, 0), error) for each, error in ranges]


def _integrals(terms: ByEntry, data: Array) -> list[tuple[Array, Array]]:
    """The same over all numbers, and if the data lie there, over those above 0 and `_INTERVALS`."""
    nodes, ones = _TUNING.likelihood_nodes, np.ones(len(data))
    found = [_by_trapezoids(terms, 0 * ones, ones, nodes)]
    if (data >= 0).all():
        found.append(_by_trapezoids(lambda u: terms(np.exp(u)) + u, 0 * ones, ones, nodes))
    for low, high in _INTERVALS:
        if ((data >= low) & (data <= high)).all():
            by_log_odds = partial(_by_log_odds, terms, low, high)
            found.append(_by_trapezoids(by_log_odds, 0 * ones, ones, nodes))
    return found


def _by_log_odds(terms: ByEntry, low: float, high: float, u: Array) -> Array:
    return terms(low + (high - low) * expit(u)) + np.log(high - low) + log_expit(u) + log_expit(-u)


def _possible(log_densities: Array) -> Array:
    return np.where(log_densities < np.inf, log_densities, -np.inf)


def _is_by_entry(terms: ByEntry, values: Array, steps: Array) -> bool:
    """Whether there is a term for each entry, which the other entries do not move."""
    is_moved = np.random.default_rng(0).random((8, len(values))) < 0.5
    found = terms(np.vstack([values, values + steps * is_moved]))
    return found.shape[1] == len(values) and bool((found[1:] == found[0])[~is_moved].all())


def _by_trapezoids(
    terms: ByEntry, centre: Array, scale: Array, passes: tuple[int, ...]
) -> tuple[Array, Array]:
    """ln of each entry's integral, and how far that of every other node is from it."""
    for count in passes:
        u, step = np.linspace(-_TUNING.reach, _TUNING.reach, count, retstep=True)
        nodes, widths = centre + scale * np.sinh(u)[:, None], scale * step * np.cosh(u)[:, None]
        logs = _possible(terms(nodes) + np.log(widths))
        total = log_sum_exp(logs, 0)
        below = np.cumsum(np.exp(logs - total), axis=0)
        low, middle, high = (np.argmax(below > share, axis=0) for share in (0.16, 0.5, 0.84))
        every = np.arange(len(centre))
        spread = np.maximum(nodes[high, every] - nodes[low, every], widths[middle, every]) / 2
        is_placed = np.isfinite(total)
        centre = np.where(is_placed, nodes[middle, every], centre)
        scale = np.where(is_placed, spread, scale)
    return total, np.abs(log_sum_exp(logs[::2], 0) + np.log(2) - total)


def _by_importance(terms: ByEntry, centre: Array, scale: Array) -> tuple[float, float]:
    """ln of the integral of all the terms together, and two standard errors of it."""
    if len(centre) > _TUNING.most_entries:
        return 0.0, np.inf
    rng, shape = np.random.default_rng(0), np.diag(scale**2)
    for count in _TUNING.draws:
        proposal = stats.multivariate_t(centre, shape, df=5, allow_singular=True)
        draws = proposal.rvs(count, rng).reshape(count, -1)
        logs = terms(draws).sum(axis=1) - proposal.logpdf(draws)
        if not np.isfinite(total := log_sum_exp(logs)):
            return 0.0, np.inf
        shares = np.exp(logs - total)
        centre = shares @ draws
        # The old shape counts as a few draws, so that a few large weights cannot flatten it.
        old = min(1.0, len(centre) * (shares @ shares))
        shape = old * shape + (1 - old) * ((draws - centre).T * shares) @ (draws - centre)
    return float(total - np.log(count)), 2 * float(np.sqrt(shares @ shares - 1 / count))

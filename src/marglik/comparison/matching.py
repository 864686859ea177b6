"""Giving one name to one line, across the draws of a model and across models.

A sampler's draws have their lines sorted, so a faint line that wanders past a real one takes its
name. Here each draw's lines are assigned to those of the fit instead. The labels' centres and
spreads are then taken from the assigned draws, and the step is repeated.
"""

import re
from collections.abc import Mapping

import numpy as np

from marglik.common.arrays import Array
from marglik.comparison.reference import Row, trusted_draws
from marglik.fitting.fit import Fit
from marglik.model.curve.roles import Line, Roles
from marglik.model.targets.target import Target
from marglik.spaces.ordering import Matched, Ordering

#: The mean and standard deviation of each parameter, by name.
Moments = Mapping[str, tuple[float, float]]

# Correctness: the assignments after that to the fit, whose errors say little of a faint line.
_REFINEMENTS = 2
# Correctness: the percentiles of a centre and of one standard deviation to either side of it.
_PERCENTILES = 15.87, 50, 84.13
# Correctness: in probits, past which a value is as good as on its prior's bound.
_FARTHEST = 8.0
# The least spread, which guards against a division by 0.
_TINY = 1e-150


def matched_draws(row: Row, target: Target | None, fit: Fit | None) -> Mapping[str, Array]:
    """Return the most trusted draws, with indistinguishable lines named as they are in the fit."""
    draws = trusted_draws(row)
    can_swap = not any("without-ordering" in each.route for each in row.values())
    if not (draws and fit and target and target.groups and can_swap):
        return draws
    values = target.rows_of_draws(draws)
    for lines in reversed(target.groups):  # an outer repeat carries its inner ones with it
        values = _matched(values, lines, target, fit)
    named = target.name_draws(values)
    return {**draws, **{name: each.reshape(draws[name].shape) for name, each in named.items()}}


def _matched(values: Array, lines: Array, target: Target, fit: Fit) -> Array:
    """The rows of values with these lines assigned to those of the fit."""
    point, errors = (np.array([*each.values()]) for each in (fit.parameters, fit.errors))
    # A parameter without an error, as on a bound, is judged by the scatter of all the lines.
    spreads = np.where(errors[lines] > 0, errors[lines], values[:, lines].std(axis=(0, 1)))
    values = _assignment(lines, point[lines], spreads).arranged(values)
    with np.errstate(all="ignore"):
        probits = np.clip(target.parameters.to_probits(values), -_FARTHEST, _FARTHEST)
    for _ in range(_REFINEMENTS):
        low, centres, high = np.percentile(probits[:, lines], _PERCENTILES, axis=0)
        columns = _assignment(lines, centres, (high - low) / 2).columns(probits)
        values, probits = (np.take_along_axis(each, columns, 1) for each in (values, probits))
    return values


def _assignment(lines: Array, centres: Array, spreads: Array) -> Ordering:
    """Amplitudes count too, since they tell a real line from a faint one in the same place."""
    return Ordering((Matched(lines, lines, centres, np.maximum(spreads, _TINY)),))


def named_like(moments: Moments, roles: Roles, pivot: Moments, pivot_roles: Roles) -> Moments:
    """Return a model's moments, with its repeated lines named as the most alike of another model.

    Lines that the other lacks get the names that are left.
    """
    renaming: dict[str, str] = {}
    theirs = _repeats(pivot_roles)
    for stems, lines in _repeats(roles).items():
        if stems in theirs:
            renaming |= _renaming(lines, moments, theirs[stems], pivot)
    renamed = {renaming.get(name, name): pair for name, pair in moments.items()}
    # A name may be taken, where a term outside the repeat is numbered along with its lines.
    return renamed if len(renamed) == len(moments) else moments


def _repeats(roles: Roles) -> dict[Line, list[Line]]:
    """The lines of each repeat, by their names without numbers, unless two repeats share those."""
    found: dict[Line, list[list[Line]]] = {}
    for places in roles.repeats:
        lines = [roles.lines[at] for at in places]
        found.setdefault(tuple(re.sub(r"_\d+", "", name) for name in lines[0]), []).append(lines)
    return {stems: each[0] for stems, each in found.items() if len(each) == 1}


def _renaming(lines: list[Line], ours: Moments, others: list[Line], theirs: Moments) -> dict:
    """The new name of each parameter of these lines."""
    from scipy.optimize import linear_sum_assignment

    first = np.array([[ours[name] for name in line] for line in lines])[:, None]
    second = np.array([[theirs[name] for name in line] for line in others])
    spreads = [np.maximum(each[..., 1], _TINY) for each in (first, second)]
    both = np.hypot(*spreads)
    # Like Bhattacharyya's distance, with heavy tails: a sharp line is unlike a diffuse one over it.
    costs = np.log(np.hypot(both, first[..., 0] - second[..., 0]) ** 2 / spreads[0] / spreads[1])
    pairs = dict(zip(*linear_sum_assignment(np.nan_to_num(costs.sum(axis=2))), strict=True))
    spare = (line for line in lines if line not in others)
    new = [others[pairs[at]] if at in pairs else next(spare) for at in range(len(lines))]
    return {a: b for pair in zip(lines, new, strict=True) for a, b in zip(*pair, strict=True)}

"""The search within a budget: a small scan, then one start after another while the calls last."""

import numpy as np
from scipy.special import ndtr, ndtri

from marglik.common import tally
from marglik.common.arrays import Array
from marglik.fitting.curve_objectives import objective_for
from marglik.fitting.modes import Mode, distinct
from marglik.fitting.objective import Objective
from marglik.fitting.optimise import Iterates, lbfgs, levenberg_marquardt, profiled
from marglik.fitting.search.starts import even_scan, hinted, promising
from marglik.model.targets.target import Target

# Speed: shares of the budget for the scan; until two starts agree; and for any further starts.
_SCAN, _UNTIL_AGREED, _IN_ALL = 0.1, 0.65, 0.3
_MOST_POINTS, _MOST_STARTS = 2000, 12
# Correctness: in ln posterior, how near a descent goes to its mode, and within which two ends tie.
_TOLERANCE, _SAME_COST = 1e-3, 0.05
_ITERATIONS = 60
# Speed: a first step in widths of the prior, and the squared distance at which a climb has arrived.
_FIRST_STEP, _INSIDE = 0.1, 4.0
# Correctness: a share of a prior, and the overlap that a smooth term keeps across it.
_SHORT_STEP, _ALIKE = 0.1, 0.5


class SparingSearcher:
    def __init__(self, target: Target, budget: int) -> None:
        self.objective, self._budget = objective_for(target), budget
        self.scanned = int(np.clip(_SCAN * budget, 1, _MOST_POINTS))
        self.modes: list[Mode] = []
        self._ends: list[float] = []

    @property
    def reached(self) -> int:
        """How many starts ended at the highest mode."""
        return sum(cost < self.modes[0].cost + _SAME_COST for cost in self._ends if self.modes)

    @property
    def is_rough(self) -> bool:
        """Whether most starts ended elsewhere, so that the scan may have missed the best basin."""
        return 2 * self.reached < len(self._ends)

    def run(self) -> None:
        objective = self.objective
        with tally.counting() as spent:
            scan = profiled(objective, even_scan(objective, self.scanned, 0, 0))
            starts = promising(scan, _MOST_STARTS)
            for row in objective.target.hint_rows:
                starts = hinted(objective, row, [], self.scanned // 4).take(np.s_[:2]).join(starts)
            for index in range(len(starts.costs)):
                is_due = self.reached < 2 or index < 2 * len(objective.target.hints)
                share = _UNTIL_AGREED if is_due else _IN_ALL
                try:
                    with tally.counting(share * self._budget - spent.calls):
                        self._follow(starts.take(np.s_[index : index + 1]))
                except tally.OutOfCalls:
                    if not self.modes:
                        raise
                    return

    def _follow(self, start: Iterates) -> None:
        objective = self.objective
        if not objective.has_jacobian:  # a Hessian by differences is too dear for the way up
            frame = objective.coordinates
            scale, bounds = _FIRST_STEP * frame.width, (frame.lower, frame.upper)
            top = lbfgs(objective.cost_and_gradient, start.points[0], scale, bounds, self._is_known)
            if self._is_known(top.point) and top.cost > self.modes[0].cost - _SAME_COST:
                self._ends.append(self.modes[0].cost)
                return
            start = Iterates(top.point[None], np.array([top.cost]), start.steps)
        end = levenberg_marquardt(objective, start, _TOLERANCE, _ITERATIONS)
        self.modes = distinct(objective, end, self.modes)
        self._ends.append(end.costs[0])

    def _is_known(self, point: Array) -> bool:
        offsets = ((point - mode.point, mode.information) for mode in self.modes[:1])
        return any(offset @ information @ offset < _INSIDE for offset, information in offsets)


def has_narrow_feature(objective: Objective, mode: Mode) -> bool:
    """Whether a term of a curve is quite another after a short step, as a peak or a wave is."""
    curves, frame = objective.target.curves, objective.coordinates
    if not curves:
        return False
    here = ndtr(curves.parameters.to_probits(frame.to_values(mode.point[None])))
    steps = np.diag(np.where(here[0] < 0.5, _SHORT_STEP, -_SHORT_STEP))[~objective.solved]
    rows = curves.parameters.from_probits(
        ndtri(np.vstack([here, here + steps]).clip(1e-9, 1 - 1e-9))
    )
    for term in curves.terms:
        shapes = term.evaluate(rows)
        shapes = shapes / (np.linalg.norm(shapes, axis=1, keepdims=True) + 1e-300)
        if shapes[0].any() and (np.abs(shapes @ shapes[0]) < _ALIKE).any():
            return True
    return False

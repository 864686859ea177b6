"""The scan: a global search that needs no starting values, in working coordinates.

Rounds evaluate the prior on a fixed low-discrepancy sequence and optimise from the most promising
points, all at once, until independent starts keep finding the same highest mode. For a curve with
narrow lines a matched filter comes first: it adds the lines one at a time, and then tries each
everywhere else at the resolution of the data.
"""

from dataclasses import dataclass, replace

import numpy as np

from marglik.common import steps, tally
from marglik.common.arrays import Array
from marglik.common.errors import MarglikError
from marglik.common.remarks import Reason
from marglik.fitting.curve_objectives import least_squares_for, objective_for
from marglik.fitting.modes import MOST_MODES, Mode, distinct, log_total_mass, true_modes
from marglik.fitting.optimise import Iterates, levenberg_marquardt, profiled
from marglik.fitting.search import starts
from marglik.fitting.search.matched_filter import MatchedFilter
from marglik.fitting.search.result import (
    NOWHERE,
    SAME_COST,
    Search,
    polished,
    too_many_modes,
)
from marglik.model.targets.target import Target


@dataclass(frozen=True)
class _Tuning:
    #: Correctness: rounds at most. Each scans `growth` times as many points as the last.
    rounds: int = 5
    growth: int = 5
    #: Correctness: points of the first round for each coordinate explored, and the most in any.
    points_each: int = 24
    most_points: int = 40_000
    #: Speed: a model that is no curve, up to so many dimensions, gets a first round of this work.
    dense_dimensions: int = 8
    dense_work: int = 2_000_000
    #: Speed: that round takes at most this share of the calls left, since more rounds follow.
    dense_share: float = 0.1
    #: Speed: in ln posterior, how near an optimisation goes to its mode.
    tolerance: float = 0.015
    #: Speed: its iterations, and those of one that only cross-checks the matched filter.
    iterations: int = 80
    checking_iterations: int = 15
    #: Correctness: lines are tried elsewhere from each mode within this of the heaviest ln mass.
    worth_varying: float = 4.0
    #: Speed: in ln posterior, the most that a superfluous line gains by fitting noise,
    spare_gain: float = 3.0
    #: and the difference within which ends in its valley are equally high (correctness).
    valley: float = 0.5


_TUNING = _Tuning()


class Scan:
    """One scan in progress."""

    def __init__(self, target: Target, scanned_shapes: float) -> None:
        self.objective = objective = objective_for(target)
        #: How many coordinates are left when amplitudes and noise scales are profiled out.
        self.explored = int((~objective.is_profiled).sum())
        guide = least_squares_for(target, objective) if self.explored else None
        self.filter = MatchedFilter(guide, scanned_shapes) if guide else None
        self.modes: list[Mode] = []
        #: The cost at which every optimisation ended, and how many points the rounds scanned.
        self.costs, self.scanned = np.empty(0), 0
        #: The modes whose lines have been tried elsewhere.
        self.varied: list[Mode] = []
        self.has_faint_line = self.is_growing = False

    def run(self) -> Search:
        """Return the modes, with the highest at full precision."""
        objective = self.objective
        if self.filter and self.filter.is_rough():
            self._follow(profiled(objective, self.filter.build_up()))
            self._vary_lines()
        self._rounds()
        for row in objective.target.hint_rows:
            self._follow(starts.hinted(objective, row, self.modes))
        self._vary_lines()
        self._relabel()
        if not self.modes:
            raise MarglikError(NOWHERE.format(self.scanned))
        reached = (self.costs < self.modes[0].cost + SAME_COST).sum()
        confirmed = bool(reached > 1 or not self.explored or self._is_filtered())
        reasons = self._reasons()
        is_exhaustive = not self.explored or self._is_covered()
        features = self.filter.features if self.filter and self._is_filtered() else []
        lines = tuple(np.array(each.amplitudes + each.columns) for each in features)
        modes = self._polished()
        return Search(
            objective, modes, confirmed, reasons, is_exhaustive, self.has_faint_line, lines
        )

    def _follow(self, points: Iterates, iterations: int = _TUNING.iterations) -> Array:
        """Optimise from the points, keep any new modes, and return the costs reached."""
        if self.objective.dimension:
            points = levenberg_marquardt(self.objective, points, _TUNING.tolerance, iterations)
        self.costs = np.append(self.costs, points.costs)
        self.modes = distinct(self.objective, points, self.modes)
        return points.costs

    def _is_covered(self) -> bool:
        """Whether the model is a curve whose every feature can be tried everywhere."""
        return bool(self.filter and self.modes and self.filter.covers(self.modes[0].point))

    def _is_filtered(self) -> bool:
        """Whether the matched filter has tried them everywhere."""
        return bool(self.varied) and self._is_covered()

    def _vary_lines(self) -> None:
        """Try each line of each heavy mode everywhere else, until that finds no new heavy mode."""
        if not (self.filter and self.modes and self.filter.is_rough(self.modes[0].point)):
            return
        steps.record("matched-filter", "a line has more places than a scan would meet")
        while (mode := self._next_to_vary()) and len(self.varied) < MOST_MODES - 4:
            self.varied.append(mode)
            points = self.filter.swaps(mode.point)
            # The rivals of a faint line are much the same from whichever of them one looks.
            if mode is self.modes[0] or not self.has_faint_line:
                rivals, faint = self.filter.alternatives(mode.point)
                self.has_faint_line = faint if mode is self.modes[0] else self.has_faint_line
                points = np.vstack([points, rivals])
            self._follow(profiled(self.objective, points))

    def _relabel(self) -> None:
        """Add the copies of the highest mode that a symmetry makes, and then their copies."""
        if not (self.modes and self.explored) or self._is_covered():
            return
        done: list[Mode] = []
        while len(done) < MOST_MODES:
            tied = (m for m in self.modes if m.cost < self.modes[0].cost + SAME_COST)
            mode = next((m for m in tied if m not in done), None)
            if not (mode and len((copies := starts.relabelled(self.objective, mode)).costs)):
                return
            done.append(mode)
            copies = replace(copies, costs=np.maximum(copies.costs, mode.cost))
            self.modes = distinct(self.objective, copies, self.modes)

    def _next_to_vary(self) -> Mode | None:
        assert self.filter
        least = max(mode.log_mass for mode in self.modes) - _TUNING.worth_varying
        heavy = [self.modes[0]]
        if self.filter.distinguishable or not self.has_faint_line:
            heavy += [mode for mode in self.modes[1:] if mode.log_mass > least]
        return next((m for m in heavy if not any(self._same(m, v) for v in self.varied)), None)

    def _same(self, mode: Mode, other: Mode) -> bool:
        """Whether two modes are one, whatever the labels of their indistinguishable lines."""
        offset = mode.point - other.point
        for lines in self.objective.target.groups:
            offset[lines] = np.sort(mode.point[lines], axis=0) - np.sort(other.point[lines], axis=0)
        return bool(abs(mode.cost - other.cost) < SAME_COST and (abs(offset) <= mode.errors).all())

    def _rounds(self) -> None:
        objective, is_curve = self.objective, self.objective.has_jacobian
        count = least = _TUNING.points_each * self.explored + 8
        if not is_curve and self.explored <= _TUNING.dense_dimensions:
            affordable = _TUNING.dense_work // objective.target.work
            dense = min(affordable, _TUNING.most_points // 2)
            count = max(count, tally.afford(dense, _TUNING.dense_share))
        only_checking = self._is_filtered()
        iterations = _TUNING.checking_iterations if only_checking else _TUNING.iterations
        for round_ in range(_TUNING.rounds):
            scan = profiled(objective, starts.even_scan(objective, count, self.scanned, round_))
            self.scanned += count
            points = fresh = starts.best_points(scan, self._start_count(round_))
            if round_ and self.modes:
                points = fresh.join(starts.variations(objective, scan.points, self.modes[0]))
                points = points if is_curve else points.join(starts.local_optima(scan, self.modes))
            before, lowest = log_total_mass(self.modes), self._lowest_cost
            ends = self._follow(points, iterations)[: len(fresh.costs)]
            self.is_growing = log_total_mass(self.modes) > before + 0.01
            gain = lowest - self._lowest_cost
            if only_checking or (self.modes and self._has_converged(ends, round_, before, gain)):
                return
            count = max(count, min(least * _TUNING.growth ** (round_ + 1), _TUNING.most_points))

    def _start_count(self, round_: int) -> int:
        objective, more = self.objective, 3 if round_ and _is_crowded(self.modes) else 1
        if objective.dimension > starts.MANY_DIMENSIONS or self._is_filtered():
            return 4 * more
        # Small data sets can afford more starts, since overhead then sets the cost of a batch.
        # On a reduced basis that room goes to more trials for each start.
        is_short = (objective.target.points or np.inf) < 300
        small = objective.is_profiled.any() and is_short and not objective.is_cheap
        return (12 + 16 * round_ if small else 6 + 6 * round_) * more

    def _has_converged(self, ends: Array, round_: int, before: float, gain: float) -> bool:
        """Whether to stop, given the costs at which fresh starts ended and the earlier mass.

        `gain` is how much higher the highest mode is than before this round.
        """
        modes, above = self.modes, ends - self.modes[0].cost
        if not self.explored:
            return True
        if round_ and self._is_in_a_valley():
            return bool((above < _TUNING.valley).sum() >= 3 and gain < _TUNING.valley)
        if round_:
            steady = log_total_mass(modes) < before + (0.01 if _is_crowded(modes) else 0.1)
            return bool((above < SAME_COST).sum() >= 3 and steady)
        if len(modes[0].gaussian.undetermined):
            # A superfluous term makes a flat valley, whose many shallow dips are all one answer.
            agreed = np.mean(above < 1) > 0.6
        else:
            alone = log_total_mass(modes[1:]) < modes[0].log_mass - 5
            agreed = (np.mean(above < SAME_COST) > 0.5) & alone
        # A good χ² is not enough: the scan must also have been as fine as the data resolve.
        return bool(agreed and not self.objective.may_misfit(modes[0].point) and self._is_covered())

    @property
    def _lowest_cost(self) -> float:
        return self.modes[0].cost if self.modes else np.inf

    def _is_in_a_valley(self) -> bool:
        """Whether a line is superfluous, so that further rounds would only list its places."""
        top = (mode for mode in self.modes if mode.cost < self._lowest_cost + _TUNING.spare_gain)
        has_lines = bool(self.filter and self.objective.target.groups)
        return has_lines and any(len(mode.gaussian.undetermined) for mode in top)

    def _polished(self) -> list[Mode]:
        """The modes with the highest at full precision, and their lines in the user's order."""
        objective, best = self.objective, self.modes[0]
        if not objective.dimension:
            return self.modes
        is_loose = len(best.gaussian.undetermined) and not objective.may_misfit(best.point)
        return polished(objective, self.modes, bool(is_loose))

    def _reasons(self) -> tuple[Reason, ...]:
        unfinished = bool(self.varied and self._next_to_vary())
        # Where every line was met everywhere and none can be swapped, more modes are only ripples.
        no_swaps = self.filter and not self.filter.distinguishable
        if self._is_covered() and not unfinished and (self.varied or no_swaps):
            return ()
        if self.varied and not self._is_covered():
            cause = "A feature has too many places to try them all, so a higher mode may exist."
            return (Reason("modes", cause, "Narrow the prior of its position or frequency."),)
        is_full = self.is_growing or len(self.modes) == MOST_MODES
        is_crowded = is_full and _is_crowded(self.modes)
        is_short = unfinished or (
            is_crowded and _is_crowded(true_modes(self.objective, self.modes))
        )
        return (too_many_modes(len(self.modes)),) if is_short else ()


def _is_crowded(modes: list[Mode]) -> bool:
    """Whether there are several sharp modes of much the same height, as symmetry makes."""
    return sum(m.cost < modes[0].cost + 1 and not len(m.gaussian.undetermined) for m in modes) > 3

"""A global search for the posterior's modes that needs no starting values.

Lines are added one at a time and then each tried everywhere, at the resolution of the data. Beside
that, and for every other model, rounds scan the prior and descend from the most promising points,
until independent starts keep finding the same best mode. The points are a fixed low-discrepancy
sequence, so the result does not depend on a seed.
"""

from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property
from math import lgamma

import numpy as np

from marglik.common import tally
from marglik.common.arrays import Array
from marglik.common.errors import MarglikError
from marglik.common.remarks import Note, Reason
from marglik.fitting.curve_objectives import guide_for, objective_for
from marglik.fitting.modes import MOST_MODES, Mode, distinct, in_order, log_total, ordering_around
from marglik.fitting.objective import Objective
from marglik.fitting.optimise import Iterates, levenberg_marquardt, polish, profiled
from marglik.fitting.search.matched_filter import MatchedFilter
from marglik.fitting.search.multistart import Climber, is_large
from marglik.fitting.search.sparing import SparingSearcher, has_narrow_feature
from marglik.fitting.search.starts import (
    MANY_DIMENSIONS,
    even_scan,
    hinted,
    promising,
    relabelled,
    surprising,
    variations,
)
from marglik.model.targets.target import Target
from marglik.spaces.ordering import Ordering

# Correctness: rounds at most, and the factor by which each scans more points than the last.
_ROUNDS, _GROWTH = 5, 5
# Correctness: points of the first scan for each coordinate explored, and the most in any scan.
_POINTS_EACH, _MOST_POINTS = 24, 40_000
# Speed: a model without a Jacobian, in few dimensions, gets a first scan of this much work.
_BLIND_DIMENSIONS, _BLIND_WORK, _MOST_BLIND_POINTS = 8, 2_000_000, 20_000
# Speed: in ln posterior, how near a descent goes to its mode, and within which two ends tie.
_TOLERANCE, _SAME_COST = 0.015, 0.05
# Speed: iterations of a descent, and of one that only cross-checks a scan of lines.
_ITERATIONS, _CHECKING_ITERATIONS = 80, 15
# Correctness: from a mode within e^-4 of the heaviest, each line is tried elsewhere in turn.
_WORTH_VARYING, _MOST_VARIED = 4.0, MOST_MODES - 4
# Correctness: a basin that n even points all miss is under 3/n of the prior, 19 times in 20.
_RULE_OF_THREE = 3
# Speed: from this budget on the whole search is tried first, with this share of it.
_AMPLE_BUDGET, _SHARE_FOR_ALL = 20_000, 0.4
_NOWHERE = (
    "The likelihood is zero at all {:,} points tried across the prior. Narrow the priors to where "
    "the model can explain the data, or use Model.near."
)


@dataclass(frozen=True)
class Search:
    """The distinct modes found, the highest first."""

    objective: Objective
    modes: list[Mode]
    #: Whether every line was tried everywhere, or more than one start reached the best mode.
    confirmed: bool
    #: For the methods whose value rests on having every heavy mode in their proposal.
    reasons: tuple[Reason, ...]
    #: What could have escaped it.
    notes: tuple[Note, ...]
    #: Whether a line is so weak that it may as well be anywhere.
    has_faint_line: bool
    #: The columns of each line, if lines are narrow enough to have been scanned for.
    lines: list[Array]
    #: Whether it was as fine as the data resolve, so that nothing could escape it.
    is_exhaustive: bool = False

    @property
    def target(self) -> Target:
        """The model as it was searched: without any shortcut that fails at its modes."""
        return self.objective.target

    @property
    def log_copies(self) -> float:
        """ln N!: each mode stands for all the orders of its indistinguishable lines."""
        return sum(lgamma(len(lines) + 1) for lines in self.target.groups)

    @property
    def values(self) -> Array:
        """The parameter values of each mode."""
        return self.objective.coordinates.to_values(np.array([mode.point for mode in self.modes]))

    @cached_property
    def hessian(self) -> Array:
        """The Hessian itself at the highest mode."""
        with np.errstate(all="ignore"):
            return self.objective.hessian(self.modes[0].point, self.modes[0].steps)


def search(target: Target) -> Search:
    """The model's modes. The search is made once and shared by every method."""
    found = _remembered(target)
    if isinstance(found, str):
        raise MarglikError(found)
    return found


def search_if_possible(target: Target) -> Search | None:
    """For the samplers that start from the prior, and can do without."""
    found = _remembered(target)
    return None if isinstance(found, str) else found


def _remembered(target: Target) -> Search | str:
    return target.memo.recall("search", lambda: _verified(target))


def _verified(target: Target) -> Search | str:
    """The search, or why it failed."""
    try:
        with np.errstate(all="ignore"):
            found = _searched(target)
            failed = target.failed_shortcut(found.values[:4])
            target.memo.witness = found.values[:1], target.raw_log_likelihood(found.values[:1])
    except MarglikError as error:
        return str(error)
    plainer = failed and target.without(failed)
    return _remembered(plainer) if plainer else found


def _searched(target: Target) -> Search:
    budget = tally.budget()
    if is_large(target):
        return _climbed(target)
    if not (budget and len(target.parameters)):
        return _Searcher(target).run()
    if budget >= _AMPLE_BUDGET:
        with suppress(tally.OutOfCalls), tally.counting(_SHARE_FOR_ALL * budget):
            return _Searcher(target).run()
    return _spared(target, budget // 2 if budget >= _AMPLE_BUDGET else budget)


def _spared(target: Target, budget: int) -> Search:
    searcher = SparingSearcher(target, budget)
    searcher.run()
    if not searcher.modes:
        raise MarglikError(_NOWHERE.format(searcher.scanned))
    cause = "The budget cut the search short on a rough likelihood, so a higher mode may exist."
    is_doubtful = searcher.is_rough or has_narrow_feature(searcher.objective, searcher.modes[0])
    reasons = (Reason("modes", cause, "Raise the budget."),) if is_doubtful else ()
    modes, notes = _labelled(searcher.objective, searcher.modes), _escape_notes(searcher.scanned)
    return Search(searcher.objective, modes, searcher.reached > 1, reasons, notes, False, [])


def _labelled(objective: Objective, modes: list[Mode]) -> list[Mode]:
    """With the lines sorted for the user."""
    (best,) = in_order(modes[:1], labelling(objective, modes[0]))
    return [best, *in_order(modes[1:], ordering_around(objective, best))]


def _escape_notes(scanned: int) -> tuple[Note, ...]:
    text = (
        f"The search scanned {scanned:,} points, so a mode that stands out over less than about "
        f"{_RULE_OF_THREE / scanned:.0e} of the prior could have escaped it. Model.near names one "
        "that you know of."
    )
    return (Note("search", text),)


def _climbed(target: Target) -> Search:
    climber = Climber(target)
    climber.run()
    if not climber.modes:
        raise MarglikError(_NOWHERE.format(climber.climbs))
    text = (
        f"The search made {climber.climbs} climbs from across the prior, as a scan would take too "
        "long. A mode that none led to has escaped it. Model.near names one that you know of."
    )
    reasons = (_too_many(len(climber.modes)),) if climber.is_unfinished else ()
    confirmed, notes = climber.reached > 1, (Note("search", text),)
    return Search(climber.objective, climber.modes, confirmed, reasons, notes, False, [])


def _too_many(count: int) -> Reason:
    cause = f"There are many equal modes: the search stopped at {count} of them."
    advice = "If they are labels that can be swapped, order them or use repeat; else run `nested`."
    return Reason("modes", cause, advice)


class _Searcher:
    """One search in progress."""

    def __init__(self, target: Target) -> None:
        self.objective = objective = objective_for(target)
        self.explored = int((~objective.solved).sum())
        guide = guide_for(target, objective) if self.explored else None
        self.lines = MatchedFilter(guide) if guide else None
        self.modes: list[Mode] = []
        #: Where every descent ended, and how many points the rounds scanned.
        self.costs, self.scanned = np.empty(0), 0
        #: The modes whose lines have been tried elsewhere.
        self.varied: list[Mode] = []
        self.has_faint_line = self.growing = False

    def run(self) -> Search:
        objective, target = self.objective, self.objective.target
        if self.lines and self.lines.is_rough():
            self._follow(profiled(objective, self.lines.build_up()))
            self._vary_lines()
        self._rounds()
        for row in target.hint_rows:
            self._follow(hinted(objective, row, self.modes))
        self._vary_lines()
        self._relabel()
        if not self.modes:
            raise MarglikError(_NOWHERE.format(self.scanned))
        reached = (self.costs < self.modes[0].cost + _SAME_COST).sum()
        confirmed = bool(reached > 1 or not self.explored or self._scanned_lines())
        reasons, notes = self._reasons(), self._notes()
        features = self.lines.features if self.lines and self._scanned_lines() else []
        lines = [np.array(each.amplitudes + each.columns) for each in features]
        return Search(
            objective,
            self._finished(),
            confirmed,
            reasons,
            notes,
            self.has_faint_line,
            lines,
            not notes,
        )

    def _follow(self, starts: Iterates, iterations: int = _ITERATIONS) -> Array:
        """Descend from the starts, keep any new modes, and return the costs reached."""
        if self.objective.dimension:
            starts = levenberg_marquardt(self.objective, starts, _TOLERANCE, iterations)
        self.costs = np.append(self.costs, starts.costs)
        self.modes = distinct(self.objective, starts, self.modes)
        return starts.costs

    def _is_covered(self) -> bool:
        """Whether the model is a curve whose every feature can be tried everywhere."""
        return bool(self.lines and self.modes and self.lines.covers(self.modes[0].point))

    def _scanned_lines(self) -> bool:
        return bool(self.varied) and self._is_covered()

    def _vary_lines(self) -> None:
        """Try each line of each heavy mode everywhere else, until that finds no new heavy mode."""
        if not (self.lines and self.modes and self.lines.is_rough(self.modes[0].point)):
            return
        while (mode := self._next_to_vary()) and len(self.varied) < _MOST_VARIED:
            self.varied.append(mode)
            starts = self.lines.swaps(mode.point)
            # The rivals of a faint line are much the same from whichever of them one looks.
            if mode is self.modes[0] or not self.has_faint_line:
                rivals, faint = self.lines.alternatives(mode.point)
                self.has_faint_line = faint if mode is self.modes[0] else self.has_faint_line
                starts = np.vstack([starts, rivals])
            self._follow(profiled(self.objective, starts))

    def _relabel(self) -> None:
        """Add the copies of the best mode that a symmetry makes, and then their copies."""
        if not (self.modes and self.explored) or self._is_covered():
            return
        done: list[Mode] = []
        while len(done) < MOST_MODES:
            tied = (m for m in self.modes if m.cost < self.modes[0].cost + _SAME_COST)
            if (mode := next((m for m in tied if m not in done), None)) is None:
                return
            copies = relabelled(self.objective, mode)
            if not len(copies.costs):
                return
            done.append(mode)
            copies = replace(copies, costs=np.maximum(copies.costs, mode.cost))
            self.modes = distinct(self.objective, copies, self.modes)

    def _next_to_vary(self) -> Mode | None:
        assert self.lines
        least = max(mode.log_mass for mode in self.modes) - _WORTH_VARYING
        heavy = [mode for mode in self.modes[1:] if mode.log_mass > least]
        if self.has_faint_line and not self.lines.distinguishable:
            heavy = []
        fresh = (
            m for m in [self.modes[0], *heavy] if not any(self._same(m, v) for v in self.varied)
        )
        return next(fresh, None)

    def _same(self, mode: Mode, other: Mode) -> bool:
        """The labels of indistinguishable lines may have changed in between, so they are sorted."""
        offset = mode.point - other.point
        for lines in self.objective.target.groups:
            offset[lines] = np.sort(mode.point[lines], axis=0) - np.sort(other.point[lines], axis=0)
        return abs(mode.cost - other.cost) < _SAME_COST and bool(
            (np.abs(offset) <= mode.errors).all()
        )

    def _rounds(self) -> None:
        objective, blind = self.objective, not self.objective.has_jacobian
        count = least = _POINTS_EACH * self.explored + 8
        if blind and self.explored <= _BLIND_DIMENSIONS:
            count = int(np.clip(_BLIND_WORK // objective.target.work, count, _MOST_BLIND_POINTS))
        only_checking = self._scanned_lines()
        for round_ in range(_ROUNDS):
            scan = profiled(objective, even_scan(objective, count, self.scanned, round_))
            self.scanned += count
            starts = fresh = promising(scan, self._start_count(round_))
            if round_ and self.modes:
                starts = fresh.join(variations(objective, scan.points, self.modes[0]))
                starts = starts.join(surprising(scan, self.modes)) if blind else starts
            before = log_total(self.modes)
            ends = self._follow(starts, _CHECKING_ITERATIONS if only_checking else _ITERATIONS)
            self.growing = log_total(self.modes) > before + 0.01
            if only_checking or (
                self.modes and self._settles(ends[: len(fresh.costs)], round_, before)
            ):
                return
            count = max(count, min(least * _GROWTH ** (round_ + 1), _MOST_POINTS))

    def _start_count(self, round_: int) -> int:
        objective, more = self.objective, 3 if round_ and _crowded(self.modes) else 1
        if objective.dimension > MANY_DIMENSIONS or self._scanned_lines():
            return 4 * more
        # Small data sets can afford more starts, since overhead then sets the cost of a batch.
        # On a reduced basis that room goes to more trials for each start.
        is_short = (objective.target.points or np.inf) < 300
        small = objective.solved.any() and is_short and not objective.is_cheap
        return (12 + 16 * round_ if small else 6 + 6 * round_) * more

    def _settles(self, ends: Array, round_: int, before: float) -> bool:
        """Whether to stop, given the costs at which fresh starts ended and the earlier mass."""
        modes, above = self.modes, ends - self.modes[0].cost
        if not self.explored:
            return True
        if round_:
            steady = log_total(modes) < before + (0.01 if _crowded(modes) else 0.1)
            return bool((above < _SAME_COST).sum() >= 3 and steady)
        if len(modes[0].gaussian.undetermined):
            # A superfluous term makes a flat valley, whose many shallow dips are all one answer.
            agreed = np.mean(above < 1) > 0.6
        else:
            alone = log_total(modes[1:]) < modes[0].log_mass - 5
            agreed = (np.mean(above < _SAME_COST) > 0.5) & alone
        # A good χ² is not enough: the scan must also have been as fine as the data resolve.
        return bool(agreed and not self.objective.misfits(modes[0].point) and self._is_covered())

    def _finished(self) -> list[Mode]:
        """The modes with the best one polished, and its lines sorted for the user."""
        objective, best = self.objective, self.modes[0]
        if not objective.dimension:
            return self.modes
        end = Iterates(best.point[None], np.array([best.cost]), best.steps[None])
        # Where the data leave a direction free there are no further digits to find.
        loose = len(best.gaussian.undetermined) and not objective.misfits(best.point)
        end = levenberg_marquardt(objective, end, 1e-3, 4) if loose else polish(objective, end)
        return _labelled(objective, distinct(objective, end, self.modes[1:]))

    def _reasons(self) -> tuple[Reason, ...]:
        unfinished = bool(self.varied and self._next_to_vary())
        # Where every line was met everywhere and none can be swapped, more modes are only ripples.
        no_swaps = self.lines and not self.lines.distinguishable
        if self._is_covered() and not unfinished and (self.varied or no_swaps):
            return ()
        if self.lines and self.varied and not self._is_covered():
            cause = "A feature has too many places to try them all, so a higher mode may exist."
            return (Reason("modes", cause, "Narrow the prior of its position or frequency."),)
        if unfinished or (_crowded(self.modes) and (self.growing or len(self.modes) == MOST_MODES)):
            return (_too_many(len(self.modes)),)
        return ()

    def _notes(self) -> tuple[Note, ...]:
        return () if not self.explored or self._is_covered() else _escape_notes(self.scanned)


def labelling(objective: Objective, best: Mode) -> Ordering:
    """The order in which users see the lines, in working coordinates or in values."""
    target = objective.target
    return Ordering.sorting(target.groups, target.linear_mask, (best.point, best.errors))


def _crowded(modes: list[Mode]) -> bool:
    """Whether there are several sharp modes of much the same height, as symmetry makes."""
    return sum(m.cost < modes[0].cost + 1 and not len(m.gaussian.undetermined) for m in modes) > 3

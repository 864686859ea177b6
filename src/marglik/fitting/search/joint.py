"""The search of a joint model, part by part, in working coordinates.

Each part is first searched by itself. What the parts say of the shared parameters, and a scan of
their prior, give starts for the whole. From the best mode each shared line is then tried at every
place that the data resolve, and each part is searched again with the shared parameters fixed, until
neither finds a higher mode.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from marglik.common import progress, steps
from marglik.common.arrays import Array
from marglik.common.errors import MarglikError
from marglik.common.remarks import Note, Reason
from marglik.fitting.joint_objective import JointObjective
from marglik.fitting.modes import Mode, distinct, in_order, log_total_mass
from marglik.fitting.optimise import Iterates, levenberg_marquardt, profiled
from marglik.fitting.search import starts
from marglik.fitting.search.axes import along_axes
from marglik.fitting.search.consensus import consensus_starts
from marglik.fitting.search.result import NOWHERE, SAME_COST, Search, polished, too_many_modes
from marglik.fitting.search.shared_lines import SharedLines
from marglik.fitting.search.vanishing import Vanishing
from marglik.model.targets.parts import Part, groups_within
from marglik.model.targets.target import Target
from marglik.spaces.ordering import Ordering


@dataclass(frozen=True)
class _Tuning:
    #: Correctness: rounds of the scan at most, its first points for each shared parameter, the
    #: factor by which those grow, and the starts that each round follows.
    rounds: int = 3
    points_each: int = 24
    growth: int = 3
    starts: int = 6
    #: Speed: the modes of a part by itself from which its own parameters may start.
    own_choices: int = 3
    #: Correctness: the points along the axis of each shared parameter.
    axis_points: int = 24
    #: Correctness: it starts afresh from a higher mode at most this often.
    restarts: int = 6
    #: Speed: in ln posterior, how near an optimisation goes to its mode, and its iterations.
    tolerance: float = 0.015
    iterations: int = 40
    #: Correctness: the modes of the shared parameters at which all the parts are searched: these
    #: few with this share of the mass, which allows for Laplace's errors,
    usual_places: int = 4
    usual_share: float = 1e-4
    #: and where the parts may have other modes, up to so many with this share.
    most_places: int = 32
    least_share: float = 0.004
    #: Speed: the standard errors by which they differ at least.
    apart: float = 3.0
    #: Speed: the most modes that are listed in which one part differs from the highest mode.
    most_alternatives: int = 6
    #: Correctness: in ln Z, what the parts' other modes may hold without being listed.
    unlisted: float = 0.02


_TUNING = _Tuning()
_NOTE = Note(
    "search",
    "Each data set was searched by itself, and again with the shared parameters at their best "
    "values. A mode that no data set shows, and that stands out only when several shared "
    "parameters move together, could have escaped. Model.near names one that you know of.",
)
#: Only a sampler that works part by part can weigh all the combinations.
COMBINATIONS = Reason(
    "modes",
    "Several data sets have more than one mode, and their combinations are too many to list.",
    "Run `importance`.",
)


@dataclass(frozen=True)
class Given:
    """A mode of the whole, and the search of each part with the shared parameters fixed there."""

    mode: Mode
    searches: tuple[Search, ...]


@dataclass(frozen=True)
class JointSearch(Search):
    """The modes of a joint model. Those in which only some parts differ are not all listed."""

    #: At the highest mode first, and then at others whose shared parameters differ.
    given: tuple[Given, ...] = ()
    #: Whether a shared line is so weak that it may as well be elsewhere.
    has_faint_shared_line: bool = False
    #: The places at which such lines vanish.
    vanishing: tuple[Vanishing, ...] = ()


class ByParts:
    """One search in progress. `search` returns the modes of a part."""

    def __init__(self, target: Target, search: Callable[[Target], Search]) -> None:
        self.objective = JointObjective(target)
        self.parts, self.shared = self.objective.parts.each, self.objective.parts.shared
        self._search, self.modes = search, list[Mode]()
        self._given: list[Given] = []
        #: The cost of the highest mode when it was last taken to full precision.
        self._polished = np.inf

    def run(self) -> JointSearch:
        """Return the modes, with the highest at full precision."""
        steps.record("by-parts", "the data sets are independent given the shared parameters")
        alone = self._search_parts(None)
        lines, reasons = SharedLines(self.objective, alone), list[Reason]()
        confirmed = self._scan(alone)
        for _ in range(_TUNING.restarts):
            if not self._improve(lines, alone):
                break
        else:
            cause = "The search was still finding higher modes when it stopped."
            reasons.append(Reason("modes", cause, "Use Model.near."))
        self._polish()
        # The sampler draws widely for a faint line, which needs no list of its places.
        if len(places := self._places()) > _TUNING.most_places and not lines.is_weak:
            reasons.append(too_many_modes(len(self.modes)))
        given = [self._given_at(mode, alone) for mode in places[: _TUNING.most_places]]
        reasons += [*lines.reasons, *(r for each in given[0].searches for r in each.reasons)]
        reasons += self._list_alternatives(given[0])
        return JointSearch(
            self.objective,
            self.modes,
            confirmed and all(each.confirmed for each in given[0].searches),
            tuple(dict.fromkeys(reasons)),
            has_faint_line=lines.is_faint or any(each.has_faint_line for each in given[0].searches),
            notes=(_NOTE,),
            given=tuple(given),
            has_faint_shared_line=lines.is_faint,
            vanishing=tuple(lines.vanishing()),
        )

    def _search_parts(self, row: Array | None) -> tuple[Search, ...]:
        """The search of each part, with the shared parameters free, or as in this row of values."""
        found: list[Search] = []
        for part in self.parts:
            progress.report("searching the data sets", len(found), len(self.parts))
            found.append(self._search(part.declare(row)))
        return tuple(found)

    def _follow(self, points: Iterates) -> Iterates:
        ends = levenberg_marquardt(self.objective, points, _TUNING.tolerance, _TUNING.iterations)
        self.modes = distinct(self.objective, ends, self.modes)
        return ends

    def _scan(self, alone: tuple[Search, ...]) -> bool:
        """Find the first modes, and return whether several starts reached the highest."""
        objective, size = self.objective, len(self.shared)
        own = [self._own_choices(*pair) for pair in zip(self.parts, alone, strict=True)]
        count, used, reached = _TUNING.points_each * size + 1, 0, 0
        for round_ in range(_TUNING.rounds):
            progress.report("searching the shared parameters", round_, _TUNING.rounds)
            points = starts.even_scan(objective, count, used, round_)
            used, count, before = used + count, count * _TUNING.growth, log_total_mass(self.modes)
            ends = self._follow(self._best_of(points, own, _TUNING.starts // (2 - bool(round_))))
            if size and not round_:
                ends = ends.join(self._follow(consensus_starts(objective, alone)))
            if self.modes:
                agree = self._is_near(ends.points, self.modes[0])
                is_steady = log_total_mass(self.modes) < before + 0.1
                reached = agree.sum() + (reached if is_steady else 0)
                if agree.all() or is_steady:
                    break
        for row in objective.target.hint_rows:
            # One that is about a single part has been followed there.
            if sum(np.isfinite(row[part.own]).any() for part in self.parts) != 1:
                self._follow(starts.hinted(objective, row, self.modes))
        if not self.modes:
            raise MarglikError(NOWHERE.format(used))
        return reached > 1 or not size

    def _best_of(self, points: Array, own: list[Array], count: int) -> Iterates:
        points, costs = self.objective.profile_among(points, own)
        return starts.best_points(
            Iterates(points, costs, self.objective.first_steps(points)), count
        )

    def _own_choices(self, part: Part[Target], found: Search) -> Array:
        """The own coordinates of a part's highest modes, as (mode, own)."""
        is_explored = not self.objective.is_profiled[part.own].all()
        values = found.values[: _TUNING.own_choices if is_explored else 1, part.is_own]
        return self._own_points(part, values)

    def _own_points(self, part: Part[Target], values: Array) -> Array:
        """The working coordinates of rows of a part's own values."""
        rows = np.tile(self.objective.target.parameters.middle, (len(values), 1))
        rows[:, part.own] = values
        coordinates = self.objective.coordinates
        return coordinates.clip(coordinates.from_values(rows))[:, part.own]

    def _is_near(self, points: Array, mode: Mode) -> Array:
        """Which points have shared parameters within `apart` standard errors of a mode's."""
        points = self._shared_order(mode).arranged(points)
        errors = mode.errors[self.shared]
        block = mode.gaussian.covariance[np.ix_(self.shared, self.shared)] / np.outer(
            errors, errors
        )
        offsets = (points - mode.point)[:, self.shared] / errors
        return np.vecdot(offsets @ np.linalg.pinv(block), offsets) < _TUNING.apart**2

    def _shared_order(self, mode: Mode) -> Ordering:
        """The order of the lines that have shared parameters, by those alone."""
        is_own = ~np.isin(np.arange(self.objective.dimension), self.shared)
        groups = [g for g in self.objective.target.groups if groups_within((g,), self.shared)]
        return Ordering.around(groups, is_own, mode.point, mode.errors)

    def _improve(self, lines: SharedLines, alone: tuple[Search, ...]) -> bool:
        """Look for modes from the best ones, and return whether there is a higher one."""
        progress.report("trying the shared lines elsewhere", 0, 1)
        self._polish()
        objective, before = self.objective, self.modes[0].cost
        moved = along_axes(objective, self.modes[0].point, self.shared, _TUNING.axis_points, True)
        self._follow(profiled(objective, np.vstack([moved, lines.rivals(self.modes[0])])))
        self._polish()
        for mode in self._places()[: _TUNING.usual_places]:
            searches, point = self._given_at(mode, alone).searches, mode.point.copy()
            for part, found in zip(self.parts, searches, strict=True):
                point[part.own] = self._own_points(part, found.values[:1])[0]
            if (start := profiled(objective, point[None])).costs[0] < mode.cost - SAME_COST:
                self._follow(start)
        return self.modes[0].cost < before - SAME_COST

    def _places(self) -> list[Mode]:
        """The highest mode, and the heaviest others with other shared parameters, in its order."""
        found, rest = self.modes[:1], sorted(self.modes[1:], key=lambda mode: -mode.log_mass)
        may_differ = not np.delete(self.objective.is_profiled, self.shared).all()
        total = log_total_mass(self.modes)
        for mode, ordered in zip(rest, in_order(rest, self._shared_order(found[0])), strict=True):
            is_sharp = not np.isin(mode.gaussian.undetermined, self.shared).any()
            share, is_usual = np.exp(mode.log_mass - total), len(found) < _TUNING.usual_places
            is_needed = may_differ and is_sharp and share > _TUNING.least_share
            is_wanted = is_needed or (is_usual and share > _TUNING.usual_share)
            if is_wanted and not any(self._is_near(ordered.point[None], m)[0] for m in found):
                found.append(ordered)
        return found

    def _given_at(self, mode: Mode, alone: tuple[Search, ...]) -> Given:
        """The searches of the parts at this mode. Any within a standard error of it will do."""
        if not len(self.shared):
            return Given(mode, alone)
        for known in self._given:
            if (np.abs(known.mode.point - mode.point) <= 0.3 * mode.errors)[self.shared].all():
                return Given(mode, known.searches)
        row = self.objective.coordinates.to_values(mode.point)
        self._given.append(Given(mode, self._search_parts(row)))
        return self._given[-1]

    def _polish(self) -> None:
        if (best := self.modes[0]).cost != self._polished:
            self.modes = polished(self.objective, self.modes, bool(len(best.gaussian.undetermined)))
            self._polished = self.modes[0].cost

    def _list_alternatives(self, given: Given) -> list[Reason]:
        """Add the heaviest modes in which one part differs. Return a reason if too many remain."""
        others = [
            (np.exp(mode.log_mass - found.modes[0].log_mass), part, values)
            for part, found in zip(self.parts, given.searches, strict=True)
            for mode, values in zip(found.modes[1:], found.values[1:], strict=True)
        ]
        others.sort(key=lambda each: -each[0])
        listed = [each for each in others[: _TUNING.most_alternatives] if each[0] > 1e-3]
        points = np.tile(given.mode.point, (len(listed), 1))
        for point, (_, part, values) in zip(points, listed, strict=True):
            point[part.own] = self._own_points(part, values[None])[0]
        start = profiled(self.objective, points)
        # They are no higher than the highest mode, but for the tolerance of its search.
        start = Iterates(start.points, np.maximum(start.costs, given.mode.cost), start.steps)
        self.modes = distinct(self.objective, start, self.modes)
        totals = (log_total_mass(each.modes) - each.modes[0].log_mass for each in given.searches)
        unlisted = sum(totals) - np.log1p(sum(odds for odds, _, _ in listed))
        return [COMBINATIONS] if unlisted > _TUNING.unlisted else []

"""Choosing the candidates that are worth a sampler's time, by stepwise model search.

Lines are added while the evidence rises. When a line is faint, lies on a bound or is not resolved
from another, or when the residuals fail a test, each usual cause is fitted in its place, and lines
that a cause makes needless are taken away again. The values here are rough and only select models.
"""

from collections.abc import Iterable, Sequence
from contextlib import suppress
from dataclasses import replace

import numpy as np

from marglik.common.errors import MarglikError
from marglik.fitting.search.nearby import modes_near
from marglik.methods.shared import modes_of
from marglik.model.declarations.model import Model, target_of
from marglik.running.single import one_thread
from marglik.storage.freshness import refresh
from marglik.studies.candidates import NOISE, Candidate, Family
from marglik.studies.study import Parts
from marglik.studies.trials import SUSPICIOUS, Trial, Values

# Correctness: two lines may pay together where one does not, so this many more are tried.
_PATIENCE = 2
# Correctness: in ln Z, how much better than the first family another must fit.
_PREFERRED = 2.0
# Speed: in ln B, a line that no cause can explain away unless the residuals show that cause. A
# correlation of 0.4 may go unseen, and raises a false line's gain of 10 to this.
_CLEAR = 25.0
# Speed: in ln Z, the most that taking away a needless line gains.
_OCCAM = 25.0
# Correctness: a poor fit at the limit is followed up to at least this many lines, to learn whether
# the limit is its cause. That is as many overlapping lines as data usually tell apart.
_LOOKED_AT = 3


class Scout:
    """The fits of one family so far."""

    def __init__(self, family: Family, most: int) -> None:
        self.family, self.most, self._parts = family, most, Parts.of(family.spec)
        self.trials: dict[Candidate, Trial] = {}
        #: Those whose whole prior has been searched. The others were fitted from a neighbour.
        self.searched: dict[Candidate, Model] = {}
        #: For a cause that was fitted from a neighbour, the fit that a search must not miss.
        self.near: dict[Candidate, Values] = {}

    def best(self, among: Iterable[Trial] | None = None) -> Trial:
        return max(self.trials.values() if among is None else among, key=lambda each: each.value)

    def plain(self, count: int | None = None) -> Trial:
        """Return the best with the usual noise: of all, or of those with at most so many lines."""
        every = (each for each in self.trials.values() if not each.candidate.noise)
        return self.best(each for each in every if count is None or each.count <= count)

    def run(self) -> None:
        """Go on until neither a line nor a cause improves on the best candidate."""
        if not self.family.lines.resolved_in:  # there are few counts, and all will be compared
            self._search(e for count in range(self.most + 1) for e in self.family.standard(count))
        leader = None
        while leader is None or leader.candidate != self.best().candidate:
            while (count := self.add_line()) is not None:
                if count and not self._is_clear(count):
                    # Noise can pass for all the lines that are yet to come, so it waits its turn.
                    self._try_causes(with_noise=not self._is_clear(count - 1))
            leader = self.best()
            self._try_causes(with_noise=True)
            self._add_lines_to_the_best()

    def add_line(self) -> int | None:
        """Search the next count under the usual noise, and return it; None if there is no need."""
        if not self.trials:
            self._search(self.family.standard(0))
            return 0
        plain = self.plain()
        # Where another noise leads, or a cause has been found, a line too many has shown itself.
        patience = 1 if self.best().candidate.causes else _PATIENCE
        for count in range(plain.count, min(plain.count + patience, self._limit(plain)) + 1):
            due = [*self.family.standard(count, plain.candidate)]
            if any(each not in self.searched for each in due) and self._may_catch_up(plain):
                self._search(due)
                return count
        return None

    def _limit(self, trial: Trial) -> int:
        is_cut_off = trial.count >= self.most and trial.found
        is_poor = is_cut_off and (trial.candidate.causes or trial.misfits())
        return max(self.most + 1, _LOOKED_AT) if is_poor else self.most

    def _gain(self, count: int) -> float:
        """In ln Z, what the last of so many lines brings under the usual noise."""
        return self.plain(count).value - self.plain(count - 1).value if count else np.inf

    def _is_clear(self, count: int) -> bool:
        """Whether the last of so many lines is strong, and stands apart from the others."""
        if count < 1:
            return True
        is_strong = self._gain(count) > _CLEAR
        return is_strong and self.plain(count).resolved > self.plain(count - 1).resolved

    def _may_catch_up(self, plain: Trial) -> bool:
        """Whether further lines could put the usual noise ahead of any other."""
        behind = self.best().value - plain.value
        if behind <= 0 or self._is_clear(plain.count) or self._is_clear(plain.count - 1):
            return True
        return self._gain(plain.count) * (self._limit(plain) - plain.count) > behind

    def _is_safe(self, trial: Trial) -> bool:
        """Whether nothing suggests a cause."""
        if not trial.found:
            return False
        is_faint = trial.count > 0 and self._gain(trial.count) < _CLEAR
        is_loose = trial.unresolved or trial.on_bounds or trial.candidate.causes
        return not (is_faint or is_loose or trial.misfits(SUSPICIOUS))

    def _try_causes(self, with_noise: bool) -> None:
        """Change one factor of the best candidate at a time, until a round gains nothing."""
        best = self.best if with_noise else self.plain
        factors = [each for each in self.family.usual if with_noise or each != NOISE]
        start = None
        while best() is not start and not self._is_safe(start := best()):
            for factor in factors:
                parent = best()
                for variant in self.family.choices(factor):
                    self._descend(parent.candidate.changed(factor, variant), parent)

    def _descend(self, like: Candidate, parent: Trial) -> None:
        """Fit a candidate from a neighbour, and take its lines away while the evidence rises."""
        larger = None
        for count in range(like.count, -1, -1):
            if candidate := self.family.at(count, like):
                trial = self.fitted(candidate, larger or parent)
                is_hopeless = trial.value + _OCCAM * (count + 1) < self._bar(like)
                if is_hopeless or (larger and trial.value < larger.value):
                    return
                larger = trial

    def _bar(self, candidate: Candidate) -> float:
        return (self.best() if candidate.noise else self.plain()).value

    def _add_lines_to_the_best(self) -> None:
        """Under another noise, which `add_line` does not follow."""
        while (best := self.best()).candidate.noise and best.count < self._limit(best):
            more = self.family.standard(best.count + 1, best.candidate)
            if not self._search(more):
                return

    def _model(self, candidate: Candidate) -> Model:
        return self._parts.model(str(self.family.text(candidate)), self.near.get(candidate))

    def _search(self, candidates: Iterable[Candidate]) -> bool:
        """Search the whole prior of each, and return whether any was new."""
        new = [each for each in candidates if each not in self.searched]
        for candidate in new:
            found, self.searched[candidate] = None, self._model(candidate)
            with suppress(MarglikError):  # if it is compared, the methods report the cause
                refresh(target := target_of(self.searched[candidate]))
                found = modes_of(target)
            self._keep(Trial(candidate, found, self.family))
        return bool(new)

    def fitted(self, candidate: Candidate, parent: Trial) -> Trial:
        """Return a candidate's trial, which if it is new starts from that of a neighbour."""
        if candidate in self.trials:
            return self.trials[candidate]
        is_larger = candidate.count > parent.count
        has_new_curve = any(
            e.factor != NOISE for e in candidate.variants - parent.candidate.variants
        )
        # A curve or a line that the neighbour lacks has nowhere to start from.
        if not parent.found or (has_new_curve and not candidate.count) or is_larger:
            self._search([candidate])
            return self.trials[candidate]
        found, target = None, target_of(self._model(candidate))
        assert target.curves
        with suppress(MarglikError):
            found = modes_near(target, parent.starts_for(target.curves))
        trial = self._keep(Trial(candidate, found, self.family))
        self.near |= {candidate: trial.values} if candidate.causes else {}
        return trial

    def _keep(self, trial: Trial) -> Trial:
        """The better of this and any earlier fit of its candidate."""
        candidate, earlier = trial.candidate, self.trials.get(trial.candidate)
        fewer, more = (replace(candidate, count=candidate.count + step) for step in (-1, 1))
        trial.simpler = self.trials.get(fewer)
        self.trials[candidate] = kept = self.best([trial, earlier or trial])
        if more in self.trials:
            self.trials[more].simpler = kept
        return kept


def scouted(families: Sequence[Family], most: int) -> Scout:
    """Return the finished scout of the family that fits best with its usual models.

    The families gain their lines in step, so a poor one costs no more lines than a good one needs.
    """
    scouts = [Scout(family, most) for family in families]
    leader = scouts[0]
    with one_thread(), np.errstate(all="ignore"):
        while len(scouts) > 1:
            added = {each: each.add_line() for each in scouts}
            leader = max(scouts, key=lambda e: e.best().value + _PREFERRED * (e is scouts[0]))
            scouts = scouts if added[leader] is not None else [leader]
        leader.run()
    return leader

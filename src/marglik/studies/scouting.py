"""Choosing the candidates that are worth a sampler's time, by stepwise model search.

Lines are added while the evidence rises. When a line is faint, lies on a bound or is not resolved
from another, or when the residuals fail a test, each usual cause is fitted in its place, and lines
that a cause makes needless are taken away again. The values here are rough and only select models.
"""

from collections.abc import Iterable, Sequence
from contextlib import suppress
from dataclasses import replace

import numpy as np

from marglik.common import progress
from marglik.common.errors import MarglikError
from marglik.fitting.search.nearby import modes_near
from marglik.fitting.search.template_bank import sharing_templates
from marglik.methods import routes
from marglik.methods.shared import modes_of, traits_of
from marglik.model.declarations.model import Model, target_of
from marglik.running.single import one_thread
from marglik.storage.freshness import refresh
from marglik.studies.candidates import NOISE, Candidate, Family
from marglik.studies.study import Parts
from marglik.studies.trials import Trial, Values

# Correctness: two lines may pay together where one does not, so this many more are tried.
_PATIENCE = 2
# Correctness: in ln Z, how much better than the first family another must fit.
_PREFERRED = 2.0
# Speed: in ln B, a line that no cause can explain away unless the residuals show that cause. A
# correlation of 0.4 may go unseen, and raises a false line's gain of 10 to this.
_CLEAR = 25.0
# Speed: in ln Z, the most that taking away a needless line gains.
_OCCAM = 25.0
# Correctness: a poor fit at the limit is followed further, to learn whether the limit is its cause:
# to as many overlapping lines as data usually tell apart, or to this many that stand apart.
_MOST_OVERLAPPING, _MOST_APART = 3, 13


class Scout:
    """The fits of one family so far."""

    def __init__(self, family: Family, most: int) -> None:
        self.family, self.most, self._parts = family, most, Parts.of(family.spec)
        self.trials: dict[Candidate, Trial] = {}
        #: Those whose whole prior has been searched. The others were fitted from a neighbour.
        self.searched: dict[Candidate, Model] = {}
        #: For a cause that was fitted from a neighbour, the fit that a search must not miss.
        self.near: dict[Candidate, Values] = {}
        #: Those that were fitted by adding a line to a neighbour.
        self._grown: set[Candidate] = set()

    def best_within_the_limit(self) -> Trial:
        """Return the best of the counts that are compared, with its whole prior searched."""
        # Another noise must not stand in for the lines that lie beyond the limit.
        noises = None, self.best().candidate.noise
        within = (e for e in self.trials.values() if e.count <= self.most)
        candidate = self.best(e for e in within if e.candidate.noise in noises).candidate
        with one_thread(), np.errstate(all="ignore"):
            self._search([candidate])
        return self.trials[candidate]

    def best(self, among: Iterable[Trial] | None = None) -> Trial:
        return max(self.trials.values() if among is None else among, key=lambda each: each.value)

    def plain(self, count: int | None = None) -> Trial:
        """Return the best with the usual noise: of all, or of those with at most so many lines."""
        every = (each for each in self.trials.values() if not each.candidate.noise)
        return self.best(each for each in every if count is None or each.count <= count)

    def run(self) -> None:
        """Go on until neither a line, a cause nor a wider search improves on the best candidate."""
        if not self.family.lines.resolved_in:  # there are few counts, and all will be compared
            self._search(e for count in range(self.most + 1) for e in self.family.standard(count))
        leader = None
        while leader is None or leader.candidate != self.best().candidate:
            while (count := self.add_line()) is not None:
                if count and not self._is_clear(count):
                    # Noise can pass for all the lines that are yet to come, so it waits its turn.
                    self._try_causes(with_noise=not self._is_clear(count - 1))
            self._try_causes(with_noise=not self._is_cut_off())
            leader = self.best()
            self._grow(leader)
            if self.best().candidate == leader.candidate:
                # Only a leader that nothing nearby beats is worth a search.
                self._confirm(leader)

    def add_line(self) -> int | None:
        """Fit the next count under the usual noise, and return it; None if there is no need."""
        if not self.trials:
            self._search(self.family.standard(0))
            return 0
        parent = plain = self.plain()
        # Once a cause has been found, a line too many has shown itself already.
        patience = 1 if self.best().candidate.causes else _PATIENCE
        for count in range(plain.count + 1, min(plain.count + patience, self._limit(plain)) + 1):
            due = [*self.family.standard(count, plain.candidate)]
            if not (due and self._may_catch_up(plain)):
                break
            is_new = any(each not in self._grown | self.searched.keys() for each in due)
            parent = self.best([self._with_a_line_more(each, parent) for each in due])
            if is_new:
                return count
        return None

    def _with_a_line_more(self, candidate: Candidate, parent: Trial) -> Trial:
        """A fit that was reached by taking a line away says nothing of where a new one would go."""
        if candidate not in self._grown | self.searched.keys():
            self._grown.add(candidate)
            own = self.trials.get(replace(candidate, count=candidate.count - 1), parent)
            self._fit(candidate, own)
        return self.trials[candidate]

    def _grow(self, best: Trial) -> None:
        """Fit the best candidate with one line more, from its own fit."""
        if best.count < self._limit(best) and (
            more := self.family.at(best.count + 1, best.candidate)
        ):
            self._with_a_line_more(more, best)

    def _confirm(self, best: Trial) -> None:
        """Search the whole prior of the best candidate, and of that with one line more."""
        counts = range(best.count, min(best.count + 1, self._limit(best), self.most) + 1)
        self._search(filter(None, (self.family.at(count, best.candidate) for count in counts)))

    def _limit(self, trial: Trial) -> int:
        """The highest count to try next. It is past `most` only for a poor fit, or a cause."""
        if trial.count < self.most or not trial.found:
            return self.most
        if not (trial.candidate.causes or trial.misfits()):
            return trial.count
        if not self.family.lines.resolved_in:
            return max(self.most + 1, _MOST_OVERLAPPING)
        is_going = self._is_clear(trial.count) and not trial.candidate.noise
        return max(self.most + 1, min(trial.count + is_going, _MOST_APART))

    def _is_cut_off(self) -> bool:
        """Whether clear lines were still turning up at the last count that may be tried."""
        count = self.plain().count
        return count >= max(self.most, _MOST_APART) and self._is_clear(count)

    def _gain(self, count: int) -> float:
        """In ln Z, what the last of so many lines brings under the usual noise."""
        return self.plain(count).value - self.plain(count - 1).value if count else np.inf

    def _is_clear(self, count: int) -> bool:
        """Whether the last of so many lines is strong, and stands apart from the others."""
        if count < 1:
            return True
        trial = self.plain(count)
        is_apart = trial.resolved > self.plain(count - 1).resolved
        return is_apart and self._gain(count) > _CLEAR * trial.scatter**2

    def _may_catch_up(self, plain: Trial) -> bool:
        """Whether further lines could put the usual noise ahead of any other."""
        behind = self.best().value - plain.value
        if behind <= 0 or self._is_clear(plain.count) or self._is_clear(plain.count - 1):
            return True
        return self._gain(plain.count) * (self._limit(plain) - plain.count) > behind

    def _is_safe(self, trial: Trial) -> bool:
        """Whether nothing suggests a cause."""
        if not trial.found or trial.is_noiseless:
            return bool(trial.found)
        if trial.count > 1 and self.family.lines.resolved_in == "frequency":
            return False  # one F-µ-F state passes for several clear frequencies
        is_faint = trial.count > 0 and self._gain(trial.count) < _CLEAR
        is_loose = trial.unresolved or trial.on_bounds or trial.too_fine or trial.too_broad
        return not (is_faint or is_loose or trial.candidate.causes or trial.against_the_noise())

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
        larger, best = parent, None
        for count in range(like.count, -1, -1):
            if candidate := self.family.at(count, like):
                # The lines that a cause replaces may hold it back, so a fit without them helps.
                alike = self.trials.get(replace(parent.candidate, count=count))
                larger = self.fitted(candidate, larger, *([alike] if alike and alike.found else []))
                best = self.best([best or larger, larger])
                is_hopeless = larger.value + _OCCAM * (count + 1) < self._bar(like)
                if is_hopeless or best.count - count >= _PATIENCE:
                    return

    def _bar(self, candidate: Candidate) -> float:
        return (self.best() if candidate.noise else self.plain()).value

    def _model(self, candidate: Candidate, near: Values | None = None) -> Model:
        progress.report(f"fitting {self.family.name(candidate)}", 0, 1)
        return self._parts.model(str(self.family.text(candidate)), near)

    def _search(self, candidates: Iterable[Candidate]) -> None:
        """Search the whole prior of each."""
        for candidate in [each for each in candidates if each not in self.searched]:
            found, self.searched[candidate] = None, self._model(candidate, self.near.get(candidate))
            with suppress(MarglikError):  # if it is compared, the methods report the cause
                refresh(target := target_of(self.searched[candidate]))
                found = modes_of(target)
            self._keep(Trial(candidate, found, self.family, self.trials))

    def fitted(self, candidate: Candidate, parent: Trial, *others: Trial) -> Trial:
        """Return a candidate's trial, which if it is new starts from those of neighbours."""
        return self.trials.get(candidate) or self._fit(candidate, parent, *others)

    def _fit(self, candidate: Candidate, parent: Trial, *others: Trial) -> Trial:
        if not candidate.count:  # the same curve under the usual noise is the nearest
            parent = self.trials.get(candidate.changed(NOISE, None), parent)
        new = candidate.variants - parent.candidate.variants
        has_new_curve = any(each.factor != NOISE for each in new)
        is_first = has_new_curve if candidate.count == 0 else parent.count == 0
        if is_first or not parent.found:  # there is no line to start from
            self._search([candidate])
            return self.trials[candidate]
        found, target = None, target_of(self._model(candidate))
        assert target.curves
        with suppress(MarglikError):
            route = routes.search(traits_of(target))
            parents = dict.fromkeys([parent, *others])
            starts = [start for each in parents for start in each.starts_for(target.curves)]
            found = modes_near(target, starts, route)
        trial = self._keep(Trial(candidate, found, self.family, self.trials))
        self.near |= {candidate: trial.values} if candidate.causes else {}
        return trial

    def _keep(self, trial: Trial) -> Trial:
        """The better of this and any earlier fit of its candidate."""
        earlier = self.trials.get(trial.candidate, trial)
        earlier.forget_value()
        self.trials[trial.candidate] = kept = self.best([trial, earlier])
        for each in self.trials.values():
            each.forget_value()
        return kept


def scouted(families: Sequence[Family], most: int) -> Scout:
    """Return the finished scout of the family that fits best with its usual models.

    The families gain their lines in step, so a poor one costs no more lines than a good one needs.
    """
    scouts = [Scout(family, most) for family in families]
    leader = scouts[0]
    with one_thread(), np.errstate(all="ignore"), sharing_templates():
        while len(scouts) > 1:
            added = {each: each.add_line() for each in scouts}
            leader = max(scouts, key=lambda e: e.best().value + _PREFERRED * (e is scouts[0]))
            scouts = scouts if added[leader] is not None else [leader]
        leader.run()
    return leader

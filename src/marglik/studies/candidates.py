"""The candidates of a one-line study: each count of lines, with any of the causes of misfit."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from math import inf

from marglik.model.declarations.labels import COUNT
from marglik.studies.noise_choice import NoiseChoice, as_gaussian, other_noises
from marglik.studies.sources import Spec, load_data

NOISE = "noise"
#: Correctness: the prior odds of a cause against the usual model. A study tries up to ten, so
#: together they weigh about as much as it does.
ODDS_OF_A_CAUSE = 0.1


@dataclass(frozen=True)
class Variant:
    """A level of a factor other than its usual one, such as another shape or noise."""

    factor: str
    level: str
    #: What it adds to a model's name. By default the level.
    name: str = ""
    #: Up to this count it is compared in any case. Past it, it is a cause, for a poor fit.
    standard_up_to: float = -1
    #: A warning if it wins, for a cause whose value the user may know.
    advice: str = ""


@dataclass(frozen=True)
class Candidate:
    count: int
    #: At most one for each factor.
    variants: frozenset[Variant] = frozenset()

    @property
    def causes(self) -> frozenset[Variant]:
        return frozenset(each for each in self.variants if self.count > each.standard_up_to)

    @property
    def noise(self) -> Variant | None:
        return next((each for each in self.variants if each.factor == NOISE), None)

    def changed(self, factor: str, variant: Variant | None) -> "Candidate":
        """Return it with this variant of a factor; for None, with the usual level."""
        others = {each for each in self.variants if each.factor != factor}
        return Candidate(self.count, frozenset(others | ({variant} if variant else set())))


@dataclass(frozen=True)
class Lines:
    """What a study counts."""

    plural: str
    #: The stems of the parameters that should not lie on a bound. The first tells lines apart.
    stems: tuple[str, ...]
    #: "x" or "frequency" if lines can stand apart along that; None if they always overlap.
    resolved_in: str | None = None
    #: A line whose first stem is below this is not resolved from the instrument's own response.
    finest: float = -inf


@dataclass(frozen=True)
class Family:
    """All the candidates that a study could compare."""

    #: The study without its models. It has the curves and noises of every variant.
    spec: Spec
    lines: Lines
    #: From a count and each factor's level to the text of the curve; None if there is no such.
    curve: Callable[[int, Mapping[str, str]], str | None]
    #: The usual level of each factor, in the order in which the factors are tried.
    usual: Mapping[str, str]
    variants: Sequence[Variant]
    #: The end of a sentence that says which options may mend a misfit.
    options: str
    #: Warnings that hold whichever model wins.
    warnings: Sequence[str] = ()
    #: Those that hold unless the noise is negative binomial.
    noise_warnings: Sequence[str] = ()
    #: An option whose value, if wrong, would spoil the fit.
    given: str = ""
    #: The same under a noise whose evidences do not compare with these, for when these misfit.
    second_choice: "Family | None" = None

    def levels(self, candidate: Candidate) -> dict[str, str]:
        return {**self.usual, **{each.factor: each.level for each in candidate.variants}}

    def text(self, candidate: Candidate) -> str | None:
        """Return the model as a study file has it, or None if there is no such model."""
        curve, noise = self.curve(candidate.count, self.levels(candidate)), candidate.noise
        return f'({curve}).given("{noise.level}")' if curve and noise else curve

    def name(self, candidate: Candidate) -> str:
        own = (each for each in self.variants if each in candidate.variants)
        return ", ".join([f"{COUNT}={candidate.count}", *(e.name or e.level for e in own)])

    def labels(self, candidate: Candidate) -> Spec:
        """Return its count, and its level of each factor that makes a difference to it."""
        levels = self.levels(candidate).items()
        return {COUNT: candidate.count} | {k: v for k, v in levels if self._matters(candidate, k)}

    def _matters(self, candidate: Candidate, factor: str) -> bool:
        texts = {self.text(candidate.changed(factor, each)) for each in self.choices(factor)}
        return len(texts) > 1

    def choices(self, factor: str) -> list[Variant | None]:
        """Return None for a factor's usual level, and then its variants."""
        return [None, *(each for each in self.variants if each.factor == factor)]

    def at(self, count: int, like: Candidate) -> Candidate | None:
        """Return the same with another count, or None. Without peaks, say, it has no shape."""
        found = Candidate(count, like.variants)
        if self.text(found) is None:
            return None
        for factor in {each.factor for each in like.variants}:
            found = found if self._matters(found, factor) else found.changed(factor, None)
        return found

    def standard(self, count: int, like: Candidate | None = None) -> Iterator[Candidate]:
        """Yield the models of a count that are always compared, with the causes of another."""
        base = Candidate(count, like.causes if like else frozenset())
        taken = {each.factor for each in base.variants}
        own = [
            each
            for each in self.variants
            if count <= each.standard_up_to and each.factor not in taken
        ]
        every = (self.at(count, each) for each in (base, *(base.changed(v.factor, v) for v in own)))
        yield from dict.fromkeys(each for each in every if each)

    def weight(self, candidate: Candidate) -> float:
        """Return its prior odds against the standard models of its count together."""
        if candidate not in self._weights:
            alike = [*self.standard(candidate.count, candidate)]
            self._weights[candidate] = ODDS_OF_A_CAUSE ** len(candidate.causes) / len(alike)
        return self._weights[candidate]

    @cached_property
    def _weights(self) -> dict[Candidate, float]:
        return {}

    def with_noise(self, chosen: NoiseChoice, is_open: bool) -> "Family":
        """Return the family under this noise, with the others as causes if that `is_open`."""
        data, second = load_data(self.spec["data"]), None
        others = other_noises(chosen, data) if is_open else {}
        if is_open and (gaussian := as_gaussian(chosen, data)):
            notes = [each for each in self.spec["notes"] if each not in chosen.notes]
            changed = replace(self, spec=self.spec | {"notes": notes + gaussian.notes})
            second = changed.with_noise(gaussian, is_open)
        return replace(
            self,
            spec=self.spec | {"noise": chosen.table, "noises": others},
            usual={**self.usual, NOISE: chosen.kind},
            variants=[*self.variants, *(Variant(NOISE, name) for name in others)],
            noise_warnings=chosen.warnings,
            second_choice=second,
        )


def tried_if(is_open: bool, *variants: Variant) -> list[Variant]:
    """Return the variants, or none if an option has settled their factor."""
    return list(variants) if is_open else []

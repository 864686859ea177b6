"""The free parameters of a curve, and how their names change as curves are combined."""

from collections import Counter
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from marglik.common.errors import MarglikError, suggestion
from marglik.model.priors.prior import Prior

#: Indistinguishable lines: for each line, the names of its own parameters.
Lines = tuple[tuple[str, ...], ...]


@dataclass(frozen=True)
class Joined:
    """One data set of a joint model: what it is called, and what its parameters now are."""

    title: str
    suffix: str
    #: From each name in its own model to that in the joint one.
    names: Mapping[str, str]


@dataclass(frozen=True)
class Names:
    """Priors by name, the stem that each name was numbered from, and the repeated lines."""

    priors: Mapping[str, Prior]
    stems: Mapping[str, str]
    lines: tuple[Lines, ...] = ()
    #: Of a joint model, one for each series.
    joined: tuple[Joined, ...] = ()

    def select(self, name: str) -> list[str]:
        """`rate_2` stands for itself, and the stem `rate` for every rate."""
        found = [each for each, stem in self.stems.items() if name in (each, stem)]
        if not found:
            choices = dict.fromkeys([*self.stems.values(), *self.priors])
            raise MarglikError(f"There is no free parameter {name!r}. {suggestion(name, choices)}")
        return found

    def changed(self, changes: Mapping[str, Any]) -> "Names":
        """With new priors, and without the parameters that are now fixed."""
        given = {**self.priors, **changes}
        priors = {name: prior for name, prior in given.items() if isinstance(prior, Prior)}

        def still_alike(lines: Lines) -> bool:
            return len({tuple(repr(given[name]) for name in line) for line in lines}) == 1

        lines = tuple(
            tuple(tuple(name for name in line if name in priors) for line in group)
            for group in self.lines
            if still_alike(group)
        )
        return Names(priors, {name: self.stems[name] for name in priors}, lines, self.joined)


def merge(
    parts: Sequence[Names],
    shared: Collection[str] = (),
    *,
    number_all: bool = False,
    suffixes: Sequence[Any] = (),
) -> tuple[Names, list[dict[str, str]]]:
    """Join the parameters of several parts. Returns them, and each part's change of names.

    A stem that several parts use is numbered through, unless each part has a suffix. A name in
    `shared` becomes one parameter.
    """
    uses = Counter(stem for part in parts for stem in set(part.stems.values()))
    counts: Counter[str] = Counter()
    priors: dict[str, Prior] = {}
    stems: dict[str, str] = {}
    renamings = []
    for index, part in enumerate(parts):
        renaming = {}
        for name, prior in part.priors.items():
            stem, new = part.stems[name], name
            if name not in shared:
                if suffixes:
                    new = f"{name}_{suffixes[index]}"
                elif number_all or uses[stem] > 1:
                    counts[stem] += 1
                    new = f"{stem}_{counts[stem]}"
                while new in priors or new in shared:
                    new += "_"
            _require_same(name, priors.setdefault(new, prior), prior)
            stems[new], renaming[name] = stem, new
        renamings.append(renaming)
    lines = [
        tuple(tuple(renaming[name] for name in line) for line in group)
        for part, renaming in zip(parts, renamings, strict=True)
        for group in part.lines
    ]
    groups = _joined(lines, shared)
    # Lines cannot be swapped if some part uses their shared parameters outside a repeat.
    loose = {
        name
        for part in parts
        for name in set(part.priors) & set(shared)
        if not any(name in line for group in part.lines for line in group)
    }
    groups = tuple(g for g in groups if not loose & {name for line in g for name in line})
    return Names(priors, stems, groups), renamings


def _joined(groups: list[Lines], shared: Collection[str]) -> tuple[Lines, ...]:
    """Lines that share parameters across parts can only be swapped in all those parts at once."""
    joined: list[Lines] = []
    broken: set[str] = set()
    for group in groups:
        pattern = [[name in shared for name in line] for line in group]
        common = {name for line in group for name in line if name in shared}
        partner = next((g for g in joined if common & {n for line in g for n in line}), None)
        if any(row != pattern[0] for row in pattern):
            broken |= common
        elif partner is None:
            joined.append(group)
        elif [set(a) & set(shared) for a in partner] == [set(b) & set(shared) for b in group]:
            both = (tuple(dict.fromkeys(a + b)) for a, b in zip(partner, group, strict=True))
            joined[joined.index(partner)] = tuple(both)
        else:
            broken |= common
    return tuple(g for g in joined if not broken & {name for line in g for name in line})


def unify(names: Names, stem: str) -> tuple[Names, dict[str, str]]:
    """Make one parameter of all those with this stem. Returns the change of names too."""
    renaming = dict.fromkeys(names.select(stem), stem)
    priors: dict[str, Prior] = {}
    for name, prior in names.priors.items():
        _require_same(stem, priors.setdefault(renaming.get(name, name), prior), prior)
    lines = tuple(
        tuple(tuple(name for name in line if name not in renaming) for line in group)
        for group in names.lines
        if len({tuple(name in renaming for name in line) for line in group}) == 1
    )
    return Names(priors, {name: names.stems.get(name, name) for name in priors}, lines), renaming


def _require_same(name: str, first: Prior, second: Prior) -> None:
    if first is not second and first != second:
        raise MarglikError(f"{name} is shared, but has two priors: {first!r} and {second!r}.")

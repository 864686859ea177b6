"""Dividing the data sets of a joint model into parts that are independent given the rest."""

from collections import Counter
from collections.abc import Collection, Mapping
from dataclasses import dataclass
from typing import Any

from marglik.model.curve.curves import Curves, Membership, Series
from marglik.model.curve.naming import Names

# Speed: a model is divided if it has more parameters than this, as three QENS spectra do,
_FEW_PARAMETERS = 12
# and if the shared ones with those of the largest part are no more than this share of them all.
_LARGEST_SHARE = 2 / 3


@dataclass(frozen=True)
class Partition:
    """The names of the shared parameters, and for each part the places of its series."""

    shared: frozenset[str]
    parts: tuple[tuple[int, ...], ...]


def partition(curves: Curves) -> Partition | None:
    """Return the division with the fewest parameters to deal with at once; None if none pays.

    A parameter that only a few data sets read may be left as the own one of a part that holds them.
    """
    reads = [_names_of(each) for each in curves.series]
    uses = Counter(name for names in reads for name in names)

    def size(names: Collection[str]) -> int:
        return len(curves.parameters.indices(names))

    def at_once(found: Partition) -> int:
        own = ({name for at in part for name in reads[at]} - found.shared for part in found.parts)
        return size(found.shared) + max(map(size, own))

    choices = []
    for most in sorted({1, *uses.values()}):
        shared = frozenset(name for name, count in uses.items() if count > most)
        choices.append(Partition(shared, _connected([names - shared for names in reads])))
    best, total = min(choices, key=at_once), len(curves.parameters)
    return best if total > _FEW_PARAMETERS and at_once(best) <= _LARGEST_SHARE * total else None


def _names_of(series: Series) -> set[str]:
    slots = (slot for slot in series.slots.values() if isinstance(slot, str))
    return {*series.expression.names, *slots}


def _connected(reads: list[set[str]]) -> tuple[tuple[int, ...], ...]:
    """The sets of series that are linked by the parameters which they read."""
    found: list[tuple[set[int], set[str]]] = []
    for place, names in enumerate(reads):
        linked = [each for each in found if each[1] & names]
        found = [each for each in found if not each[1] & names]
        found.append(({place}.union(*(a for a, _ in linked)), names.union(*(b for _, b in linked))))
    return tuple(sorted(tuple(sorted(places)) for places, _ in found))


def curves_of_part(
    whole: Curves,
    places: tuple[int, ...],
    held: frozenset[str] = frozenset(),
    fixed: Mapping[str, Any] | None = None,
) -> Curves:
    """Return the curves of these series, with their parameters in the whole's order.

    Those that are `held` are never solved for, and those that are `fixed` become numbers.
    """
    series = tuple(whole.series[at].substitute(fixed or {}) for at in places)
    used = set().union(*map(_names_of, series))
    priors = {name: prior for name, prior in whole.names.priors.items() if name in used}
    names = Names(priors, {name: whole.names.stems[name] for name in priors})
    terms = tuple(term for at in places for term in whole.terms_of[at])
    return Curves(series, names, Membership(held, terms))

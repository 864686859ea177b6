"""One value for each model from its methods' results, without averaging a conflict away."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass, replace
from itertools import combinations

import numpy as np

from marglik.common.arrays import Array
from marglik.common.remarks import Reason, sentences
from marglik.methods.evidence import Evidence, is_outside, is_rival

Row = Mapping[str, Evidence]


@dataclass(frozen=True)
class Reference:
    """A model's ln Z, the methods that it comes from, and the reason if it is suspect."""

    value: float
    error: float | None
    methods: tuple[str, ...]
    reason: str | None = None


def of_method(result: Evidence) -> Reference:
    reason = f"{result.method} is {result.status}" if result.status != "ok" else None
    return Reference(result.log_z, result.error, (result.method,), reason)


def _usable(row: Row, kind: str) -> dict[str, Evidence]:
    """The results of one kind that are ok, or else those that are suspect."""
    for status in ("ok", "suspect"):
        found = {name: e for name, e in row.items() if e.kind == kind and e.status == status}
        if found:
            return found
    return {}


def standard(row: Row) -> Row:
    """The results to judge by. A user's method is on trial wherever marglik has a sure value."""
    own = {name: each for name, each in row.items() if not is_outside(each)}
    if _usable(own, "sampled") or _usable(own, "exact"):
        return own
    return own | {name: each for name, each in row.items() if not is_rival(each)}


def is_on_trial(result: Evidence) -> bool:
    return result.kind != "sampled" or is_outside(result)


def conflicts(row: Row) -> list[tuple[str, str]]:
    """Pairs of trusted results that cannot both be right."""
    row = standard(row)
    trusted = _usable(row, "sampled") | {
        name: each for name, each in _usable(row, "exact").items() if each.status == "ok"
    }
    return [
        (first, second)
        for (first, a), (second, b) in combinations(trusted.items(), 2)
        if abs(a.log_z - b.log_z) > 3.5 * np.hypot(a.error or 0.0, b.error or 0.0) + 0.1
    ]


def conflict_reason(row: Row, name: str, other: str) -> Reason:
    cause = (
        f"It conflicts with {other}, by {row[name].log_z - row[other].log_z:+.2f}. "
        "The lower value has often missed a mode."
    )
    unused = (each for each in ("importance", "nested", "smc") if each not in row)
    advice = (f"Run `{each}` as well." for each in unused)
    return Reason("conflict", cause, next(advice, "Rerun with Nested(nlive=2000, effort=2)."))


def with_conflicts_marked(row: Row) -> dict[str, Evidence]:
    """A sampler that another contradicts is not ok, whatever its own diagnostics said."""
    marked = dict(row)
    for pair in conflicts(row):
        for name, other in (pair, pair[::-1]):
            if row[name].kind == "sampled":
                reasons = marked[name].reasons + sentences([conflict_reason(row, name, other)])
                marked[name] = replace(marked[name], reasons=reasons)
    return marked


def sampled_reference(row: Row) -> Reference | None:
    """The weighted mean of the sampled values, if they agree."""
    used = _usable(row, "sampled")
    if not used:
        return None
    values = np.array([each.log_z for each in used.values()])
    if conflicts(used):
        # Not a compromise: the highest value, with an error that reaches the others.
        reason = f"the samplers conflict ({', '.join(used)})"
        highest = list(used)[int(values.argmax())]
        return Reference(float(values.max()), float(np.ptp(values)), (highest,), reason)
    weights = np.array([np.clip(each.error or 0.0, 1e-9, 1e9) ** -2 for each in used.values()])
    suspect = any(each.status != "ok" for each in used.values())
    return Reference(
        float(values[0] + (values - values[0]) @ weights / weights.sum()),
        float(weights.sum() ** -0.5),
        tuple(used),
        "every sampled value is suspect" if suspect else None,
    )


def trusted_draws(row: Row) -> Mapping[str, Array]:
    """The posterior draws of the most trusted sampler; empty if none ran."""
    sampled = [each for each in standard(row).values() if each.draws]
    return min(sampled, key=lambda each: (each.status != "ok", each.error)).draws if sampled else {}


def absolute_references(rows: Mapping[str, Row]) -> dict[str, Reference]:
    """The value of each model that has a whole ln Z, constant included."""
    return {name: value for name, row in rows.items() if (value := _absolute(standard(row)))}


def references(rows: Mapping[str, Row], negligible: Collection[str] = ()) -> dict[str, Reference]:
    """The best footing on which the models can be compared. A model without a value is left out.

    No footing is chosen for the sake of a `negligible` model.
    """
    choices = [absolute_references(rows)]
    # A form that lacks a constant compares only with itself.
    for method in dict.fromkeys(method for row in rows.values() for method in row):
        found = {name: row[method] for name, row in rows.items() if method in row}
        choices.append(
            {
                name: of_method(each)
                for name, each in found.items()
                if each.kind == "relative" and each.status != "failed" and not is_rival(each)
            }
        )
    return max(choices, key=lambda found: len(found.keys() - negligible))


def _absolute(row: Row) -> Reference | None:
    exact = [each for each in _usable(row, "exact").values() if each.status == "ok"]
    if exact:
        return of_method(exact[0])
    closed = list((_usable(row, "approximate") or _usable(row, "exact")).values())
    return sampled_reference(row) or (of_method(closed[0]) if closed else None)

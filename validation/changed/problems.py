"""Drawing a changed problem from a seed."""

from dataclasses import dataclass, replace

import numpy as np

from validation.changed.forms import FORMS
from validation.changed.parts import CURVES, KINDS, Change, Part, unrelated

#: Each change, with its chance in a random problem and the kinds of part that it bears on.
CHANGES = {
    "units": (0.5, CURVES),
    "offsets": (0.4, CURVES),
    "order": (0.5, CURVES),
    "unrelated parameters": (0.35, CURVES),
    "joined": (0.3, CURVES),
    "form": (0.45, CURVES),
    "centred": (0.5, ("groups",)),
    "turned": (0.7, ("rhythm",)),
    "past Nyquist": (0.6, ("tone",)),
    "prior moved far": (0.5, ("counts", "positive mean")),
    "budget": (0.1, CURVES),
}


@dataclass(frozen=True)
class Problem:
    seed: int
    kinds: tuple[str, ...]
    changes: tuple[str, ...]
    parts: tuple[Part, ...]
    form: str
    budget: int | None

    @property
    def log_z(self):
        return float(sum(part.log_z for part in self.parts))

    def model(self):
        rng = np.random.default_rng(self.seed)

        def order(items):
            is_shuffled = "order" in self.changes
            return [items[at] for at in rng.permutation(len(items))] if is_shuffled else items

        return FORMS[self.form](self.parts, order)


def draw(seed, only=None, kind=None):
    """A problem with changes combined at random, or with `only` those, and perhaps of one kind."""
    rng = np.random.default_rng([seed, 23])
    chosen = [name for name, (chance, _) in CHANGES.items() if rng.random() < chance]
    chosen = chosen if only is None else list(only)
    choices = CHANGES[chosen[0]][1] if only else list(KINDS)
    kinds = [kind or str(rng.choice(choices)) for _ in range(1 + ("joined" in chosen))]
    # A change that bears on none of the parts is not counted.
    chosen = [n for n in chosen if CHANGES[n][1] is CURVES or {*CHANGES[n][1]} & {*kinds}]
    parts = [KINDS[each](each, rng, _change(rng, chosen)) for each in kinds]
    if "unrelated parameters" in chosen:
        parts.append(unrelated(rng, int(rng.integers(1, rng.choice([8, 25, 51])))))
    if "order" in chosen:
        parts = [_with_rows_shuffled(part, rng) for part in parts]
    form = str(rng.choice(["function", "PyMC"])) if "form" in chosen else "curve"
    if "groups" in kinds or (form == "curve" and "two modes" in kinds):
        form = "PyMC" if "groups" in kinds else "function"
    budget = int(10 ** rng.uniform(3.7, 5.7)) if "budget" in chosen else None
    return Problem(seed, tuple(kinds), tuple(chosen), tuple(parts), form, budget)


def _change(rng, chosen):
    """Units span 20 decades, and offsets 20 decades of the unit. Each part has its own."""
    y_unit, x_unit = 10 ** rng.uniform(-10, 10, 2) if "units" in chosen else (1.0, 1.0)
    offsets = rng.choice([-1, 1], 2) * 10 ** rng.uniform(-10, 10, 2) * ("offsets" in chosen)
    return Change(
        y_unit=y_unit,
        y_offset=y_unit * offsets[0],
        x_unit=x_unit,
        x_offset=x_unit * offsets[1],
        zones=int(rng.integers(2, 5)) if "past Nyquist" in chosen else 1,
        is_turned="turned" in chosen,
        distance=10 ** rng.uniform(0.7, 2.3) if "prior moved far" in chosen else 0.0,
        is_centred="centred" in chosen,
    )


def _with_rows_shuffled(part, rng):
    if part.x is None:
        return part
    rows = rng.permutation(len(part.x))
    return replace(part, x=part.x[rows], y=part.y[rows])

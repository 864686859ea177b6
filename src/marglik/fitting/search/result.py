"""What a search is told to do, and what it finds."""

from dataclasses import dataclass
from math import inf, lgamma

import numpy as np

from marglik.common import tally
from marglik.common.arrays import Array
from marglik.common.remarks import Note, Reason
from marglik.fitting.modes import Mode, distinct, in_order, ordering_around
from marglik.fitting.objective import Objective
from marglik.fitting.optimise import Iterates, levenberg_marquardt, polish
from marglik.model.curve.features import pieces_of
from marglik.model.targets.target import Target
from marglik.spaces.ordering import Ordering

#: Correctness: in ln posterior, the difference within which two optima are equally high.
SAME_COST = 0.05
NOWHERE = (
    "The likelihood is zero at all {:,} points tried across the prior. Narrow the priors to where "
    "the model can explain the data, or use Model.near."
)


@dataclass(frozen=True)
class SearchRoute:
    """How to search, as `methods.routes.search` decides it."""

    #: "scan", "multi-start" or "short-scan".
    algorithm: str
    why: str
    #: The calls that the search may take. A scan that needs more gives way to the short scan.
    calls: float = inf
    #: Whether a long, smooth curve may be evaluated on a reduced basis, which costs calls to build.
    uses_basis: bool = True
    #: A line with more distinct shapes than this is placed by the matched filter.
    scanned_shapes: float = inf
    #: Whether a joint model is searched part by part, each by the rest of this route.
    by_parts: bool = False


@dataclass(frozen=True)
class Search:
    """The distinct modes that were found, the highest first, in working coordinates."""

    objective: Objective
    modes: list[Mode]
    #: Whether every line was tried everywhere, or more than one start reached the highest mode.
    confirmed: bool
    #: Why a heavy mode is likely to be missing.
    reasons: tuple[Reason, ...]
    #: Whether it was as fine as the data resolve.
    is_exhaustive: bool = False
    #: Whether a line is so weak that it may as well be anywhere.
    has_faint_line: bool = False
    #: The columns of each line, if lines are narrow enough for the matched filter.
    lines: tuple[Array, ...] = ()
    #: What could have escaped it, if it was not exhaustive.
    notes: tuple[Note, ...] = ()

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
        """The parameter values of the modes, as (mode, parameter)."""
        return self.objective.coordinates.to_values(np.array([mode.point for mode in self.modes]))

    @tally.charged_property
    def hessian(self) -> Array:
        """The exact Hessian of minus the log posterior at the highest mode."""
        with np.errstate(all="ignore"):
            return self.objective.hessian(self.modes[0].point, self.modes[0].steps)


def labelling(objective: Objective, best: Mode) -> Ordering:
    """Return the order in which users see the lines. It serves working coordinates and values."""
    target = objective.target
    linear = target.linear_mask
    if target.groups and target.curves and not target.curves.gaussian:  # it has amplitudes too
        linear[[p.amplitude for p in pieces_of(target.curves) if p.amplitude is not None]] = True
    return Ordering.sorting(target.groups, linear, (best.point, best.errors))


def labelled(objective: Objective, modes: list[Mode]) -> list[Mode]:
    """Return the modes with the highest one's lines in the user's order, and the others' alike."""
    (best,) = in_order(modes[:1], labelling(objective, modes[0]))
    return [best, *in_order(modes[1:], ordering_around(objective, best))]


def polished(objective: Objective, modes: list[Mode], is_loose: bool) -> list[Mode]:
    """Return the modes, `labelled`, with the highest at full precision.

    If it `is_loose`, the data leave a direction free, and there are no further digits to find.
    """
    best = modes[0]
    end = Iterates(best.point[None], np.array([best.cost]), best.steps[None])
    end = levenberg_marquardt(objective, end, 1e-3, 4) if is_loose else polish(objective, end)
    return labelled(objective, distinct(objective, end, modes[1:]))


def too_many_modes(count: int) -> Reason:
    """Return the reason of a search that stopped while it was still finding equal modes."""
    cause = f"There are many equal modes: the search stopped at {count} of them."
    advice = "If they are labels that can be swapped, order them or use repeat; else run `nested`."
    return Reason("modes", cause, advice)

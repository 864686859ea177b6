"""The record of what a run did, which becomes ``details["route"]``, and its log."""

import logging
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar

logger = logging.getLogger("marglik")

#: Every step that a route may name. docs/methods.md says what each one is.
STEPS = frozenset(
    {
        *("scan", "matched-filter", "short-scan", "multi-start", "search-failed"),
        *("reduced-basis", "conditional-amplitudes", "ordered-lines", "effects-integrated"),
        *("without-basis", "without-batches", "without-linearity", "without-ordering"),
        *("without-interpreter", "group-quadrature", "scale-quadrature", "pair-quadrature"),
        *("lattice-proposal", "by-parts", "parts-drawn", "without-parts"),
        *("formula", "likelihood", "custom", "laplace", "quadrature", "laplace-error"),
        *("modes-proposal", "quadrature-proposal", "regression-proposal", "adaptive-proposal"),
        *("importance-sampling", "effects-drawn", "prior-average", "tempering"),
        *("nested-sampling", "batched-walks", "ellipsoid-rejection"),
        *("dynesty-unif", "dynesty-rwalk", "dynesty-rslice", "dynesty-slice"),
        *("traced-graph", "non-centring", "starts-at-modes", "starts-from-prior", "nuts"),
        *("nuts-rerun", "guided", "independence-metropolis", "given-draws", "bridge-sampling"),
        *("small-budget", "cut-by-budget"),
    }
)

_TAKEN: ContextVar[list[str] | None] = ContextVar("steps", default=None)


def record(step: str, why: str = "") -> None:
    """Add a step to the open record, unless it is there already, and log it at DEBUG."""
    assert step in STEPS, step
    if step not in (_TAKEN.get() or ()):
        logger.debug("%s%s", step, f": {why}" * bool(why))
        replay([step])


def replay(steps: Iterable[str]) -> None:
    """Add the steps of shared work, which were logged when it was done."""
    if (taken := _TAKEN.get()) is not None:
        taken += [step for step in steps if step not in taken]


@contextmanager
def attempt() -> Iterator[list[str]]:
    """Record a fresh attempt, whose steps are all listed though an earlier one took them too."""
    outer = _TAKEN.get()
    with recording() as taken:
        try:
            yield taken
        finally:
            if outer is not None:
                outer += taken


@contextmanager
def recording() -> Iterator[list[str]]:
    """Yield the list to which steps are added, in the order in which each first runs."""
    taken: list[str] = []
    token = _TAKEN.set(taken)
    try:
        yield taken
    finally:
        _TAKEN.reset(token)

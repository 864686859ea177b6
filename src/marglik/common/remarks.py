"""Reasons and notes as records, so that code reads their kind and never their wording."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Literal

ReasonKind = Literal[
    "bound",  # the mode is at an end of a prior
    "budget",  # the calls ran out
    "conflict",  # another method contradicts this one
    "divergence",
    "failure",  # there is no value
    "funnel",
    "heuristic",  # the formula is used outside its assumptions
    "mixing",  # a sampler did not explore the posterior
    "modes",  # other modes matter, or may
    "normalisation",  # a prior may not integrate to 1
    "overflow",
    "overlap",  # two lines cannot be told apart
    "precision",  # too few effective draws
    "shape",  # the posterior is not Gaussian
    "shortcut",  # a fast path does not give what plain calls do
    "singular",
]
NoteKind = Literal[
    "budget", "dropped", "evaluation", "prior", "reading", "sampler", "search", "shortcut"
]


@dataclass(frozen=True)
class Reason:
    """Why a result is suspect or failed, and what to do about it."""

    kind: ReasonKind
    cause: str
    advice: str = ""

    def __str__(self) -> str:
        return f"{self.cause} {self.advice}".rstrip()


@dataclass(frozen=True)
class Note:
    """How something was had. It is no cause for distrust."""

    kind: NoteKind
    text: str

    def __str__(self) -> str:
        return self.text


def sentences(remarks: Iterable[Reason | Note]) -> tuple[str, ...]:
    """The plain strings that users see."""
    return tuple(map(str, remarks))

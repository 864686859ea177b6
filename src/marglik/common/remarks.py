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
    "fault",  # a part of marglik fails its own check
    "funnel",
    "heuristic",  # the formula is used outside its assumptions
    "inapplicable",  # the method does not apply to the model
    "insertion",  # nested sampling's new points have uneven ranks
    "mixing",  # a sampler did not explore the posterior
    "modes",  # other modes matter, or may
    "normalisation",  # a prior may not integrate to 1
    "other",  # a user's own sentence, or one from a file that holds no kinds
    "overflow",
    "overlap",  # two lines cannot be told apart, or a bridge's two samples hardly meet
    "pareto",  # a few importance weights dominate
    "precision",  # too few effective draws
    "quadrature",  # its nodes are too coarse, or end too soon
    "random",  # the likelihood gives another value at each call
    "replicates",  # independent repeats disagree
    "shape",  # the posterior is not Gaussian
    "shortcut",  # a fast path does not give what plain calls do
    "singular",
    "stationarity",  # the draws are not from this posterior
    "tail",  # the posterior is too far out in a prior's tail for the method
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


def unfinished(check: str) -> Reason:
    """Return the reason against a value whose check was cut short, and so has not been passed."""
    return Reason("budget", f"The budget ran out during {check}.", "Raise the budget.")


@dataclass(frozen=True)
class Note:
    """How something was had. It is no cause for distrust."""

    kind: NoteKind
    text: str

    def __str__(self) -> str:
        return self.text


class Sentence(str):
    """The text of a reason or note. It carries its kind, so that the two cannot get out of step."""

    kind: str


def sentence(text: str, kind: str) -> Sentence:
    """Return the text with its kind attached."""
    found = Sentence(text)
    found.kind = kind
    return found


def sentences(remarks: Iterable[Reason | Note]) -> tuple[str, ...]:
    """Return the strings that users see, each once."""
    return tuple(dict.fromkeys(sentence(str(each), each.kind) for each in remarks))

"""Q in 1/Å, from an axis that holds Q or Q² in any unit of length."""

import re

from marglik.common.units import unformatted

_NAMED = re.compile(r"(?<![a-z])q(?![a-z])|qsq|momentum|wave ?vector")
_SQUARED = re.compile(r"q[|)]?\s*(\^\s*2|_?sq)|squared")
_NUMBERED = re.compile(r"(?<![a-z])q\|?2\b")
_ANGSTROMS = {"a": 1.0, "nm": 10.0, "µm": 1e4, "cm": 1e8, "m": 1e10}
_LENGTHS = {r"[aå]ngstr(o|ö|oe)ms?|ang|aa|å": "a", r"nanomet(er|re)s?": "nm", r"met(er|re)s?": "m"}
_LENGTH = "|".join(_ANGSTROMS)
_INVERSE = re.compile(
    rf"(?:/|\b(?:inv(?:erse)?|reciprocal|per)[ ._]*)\s*\(?({_LENGTH})(?![a-z])\)?\^?(2)?"
    rf"|(?<![a-zµ])({_LENGTH})\s*\^?\(?-([12])"
)


def _inverse_length(text: str) -> tuple[str, int] | None:
    """The unit of length and its power, from such as 1/nm or Angstrom^-2."""
    for spelling, symbol in _LENGTHS.items():
        text = re.sub(rf"(?<![a-z])({spelling})(?![a-z])", symbol, text)
    # In "Q/nm^-1" the slash only sets the unit off, so a negative power comes first.
    found = _INVERSE.search(re.sub(r"/(?=\s*\w+\s*\^?\(?-)", " ", text))
    return (found[1] or found[3], int(found[2] or found[4] or 1)) if found else None


def is_q(title: str) -> bool:
    """Whether an axis of this name and unit holds Q or its square."""
    text = unformatted(title)
    unit = _inverse_length(text)
    return bool(_NAMED.search(text) or (unit and unit[0] in ("a", "nm")))


def as_q(value: float, title: str) -> float:
    """A value on such an axis as Q. Without a unit it is in 1/Å."""
    text = unformatted(title.replace("²", "^2").replace("⁻^2", "^-2"))
    length, power = _inverse_length(text) or ("a", 2 if _NUMBERED.search(text) else 1)
    root = abs(value) ** 0.5 if power == 2 or _SQUARED.search(text) else value
    return float(f"{root / _ANGSTROMS[length]:.12g}")

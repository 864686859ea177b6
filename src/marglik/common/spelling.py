"""Plain spellings, for output whose encoding lacks Greek letters and signs."""

import sys
import unicodedata
from typing import Any

_PLAIN = {"±": "+/-", "−": "-", "–": "-", "×": "x", "√": "sqrt ", "≤": "<=", "≥": ">=", "≈": "~"}
_PLAIN |= {"²": "^2", "³": "^3", "¹": "1", "⁻": "^-", "ᵀ": "'", "µ": "u", "Å": "A", "∞": "inf"}


def printable(text: str, stream: Any = None) -> str:
    """As the stream can take it; by default standard output."""
    encoding = getattr(stream or sys.stdout, "encoding", None) or "utf-8"
    if text.isascii() or _fits(text, encoding):
        return text
    text = text if _fits("χ", encoding) else text.replace("χ²", "chi^2")
    text = text if _fits("⁻", encoding) else text.replace("⁻¹", "^-1")
    return "".join(each if _fits(each, encoding) else _spelled(each) for each in text)


def _fits(text: str, encoding: str) -> bool:
    try:
        text.encode(encoding)
    except (UnicodeError, LookupError):
        return text.isascii()
    return True


def _spelled(letter: str) -> str:
    if letter in _PLAIN:
        return _PLAIN[letter]
    if (name := unicodedata.name(letter, "")).startswith("GREEK"):
        word = name.partition("LETTER ")[2].partition(" WITH")[0].replace("LAMDA", "LAMBDA")
        return word.title() if letter.isupper() else word.lower()
    # An escape keeps names apart that a question mark would make alike.
    bare = unicodedata.normalize("NFKD", letter).encode("ascii", "ignore")
    return (bare or letter.encode("ascii", "backslashreplace")).decode()

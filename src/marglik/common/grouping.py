"""Saying each remark once, with the data sets that it concerns."""

import re
from collections.abc import Mapping

from marglik.common.phrases import in_a_row

_SENTENCE_END = re.compile(r"(?<=[.!?])\s+(?=[A-Z])")
_NUMBER = re.compile(r"((?<![\w.])[-+]?\d+(?:\.\d+)?(?:e[-+]?\d+)?)")
# Names listed for one remark, before the rest are only counted.
_MOST_NAMED = 20


def once_each(texts: Mapping[str, str], all_named: str = "All: ") -> list[str]:
    """Sentences that differ only in their numbers are one, with the range of each number.

    Each stands after the names that it concerns, or after `all_named` if that is all of them.
    """
    alike: dict[tuple[str, ...], list[tuple[str, list[str]]]] = {}
    for name, text in texts.items():
        for sentence in filter(None, _SENTENCE_END.split(text)):
            parts = _NUMBER.split(sentence)
            alike.setdefault(tuple(parts[::2]), []).append((name, parts[1::2]))
    said: dict[tuple[str, ...], list[str]] = {}
    for words, cases in alike.items():
        ranges = [*map(_range, zip(*(numbers for _, numbers in cases), strict=True)), ""]
        sentence = "".join(word + span for word, span in zip(words, ranges, strict=True))
        said.setdefault(tuple(dict.fromkeys(name for name, _ in cases)), []).append(sentence)
    return [
        (all_named if len(names) == len(texts) else f"{_named(names)}: ") + " ".join(own)
        for names, own in said.items()
    ]


def _range(numbers: tuple[str, ...]) -> str:
    low, high = min(numbers, key=float), max(numbers, key=float)
    return low if float(low) == float(high) else f"{low}…{high}"


def _named(names: tuple[str, ...]) -> str:
    rest = len(names) - _MOST_NAMED
    return in_a_row(names[:_MOST_NAMED]) + f" and {rest} more" * (rest > 0)

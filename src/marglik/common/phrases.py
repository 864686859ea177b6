"""Users' names within our sentences."""

from collections.abc import Iterable


def named(name: str) -> str:
    """In quotes if it could be taken for two names."""
    return f'"{name}"' if any(mark in name for mark in (",", " and ", ":")) else name


def in_a_row(names: Iterable[str]) -> str:
    return ", ".join(map(named, names))


def in_words(parts: Iterable[str]) -> str:
    *others, last = parts
    return f"{', '.join(others)} and {last}" if others else last


def listed(names: Iterable[str]) -> str:
    return in_words(map(named, names))

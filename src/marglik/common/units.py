"""Units of time and energy, as files and people spell them, and labels such as "Time (ns)"."""

import re

from marglik.common.errors import MarglikError

_SECONDS = {"fs": 1e-15, "ps": 1e-12, "ns": 1e-9, "µs": 1e-6, "ms": 1e-3, "s": 1.0}
_SECONDS |= {"min": 60.0, "h": 3600.0, "d": 86400.0}
_MEV = {"neV": 1e-6, "µeV": 1e-3, "meV": 1.0, "eV": 1e3, "keV": 1e6, "cm⁻¹": 0.12398419843}
_MEV |= {"GHz": 4.135667696e-3, "THz": 4.135667696}
_PREFIXES = {"femto": "f", "pico": "p", "nano": "n", "micro": "µ", "milli": "m", "kilo": "k"}
_SPELLINGS = {unit.lower(): unit for unit in (*_SECONDS, *_MEV)} | {
    **dict.fromkeys(("minute", "minutes", "mins"), "min"),
    **dict.fromkeys(("hr", "hrs", "hour", "hours"), "h"),
    **dict.fromkeys(("day", "days"), "d"),
    **dict.fromkeys(("cm1", "1/cm", "cm^1"), "cm⁻¹"),
}
# The unit stands in brackets, or last after a slash, "in", a colon or an underscore.
_IN_BRACKETS = re.compile(r"(.*?)\s*[(\[]\s*([^()\[\]]+?)\s*[)\]]\s*")
_TRAILING = re.compile(r"(.+?)(?:\s*[/:,]\s*|\s+in\s+|[_ ])((?:micro[ -]?)?[^\s/:,_]+)\s*")


def known_unit(text: str) -> str | None:
    """Its usual symbol, if it is a unit of time or energy."""
    word = re.sub(r"[\s.-]", "", text.lower()).replace("μ", "µ")
    for prefix, symbol in _PREFIXES.items():
        word = word.replace(prefix, symbol)
    word = re.sub(r"^(mu|u)(?=s|ev)", "µ", re.sub(r"sec(ond)?s?$", "s", word))
    return None if text == "MeV" else _SPELLINGS.get(word)


def split_label(label: str) -> tuple[str, str]:
    """The quantity and its unit, which is empty if there is none."""
    if found := _IN_BRACKETS.fullmatch(label):
        return found[1], known_unit(found[2]) or found[2]
    if (found := _TRAILING.fullmatch(label)) and (unit := known_unit(found[2])):
        return found[1], unit
    return label, ""


def unit_of(label: str) -> str:
    return split_label(label)[1]


def labelled(quantity: str, unit: str) -> str:
    return f"{quantity} ({known_unit(unit) or unit})" if unit else quantity


def is_time(unit: str) -> bool:
    return unit in _SECONDS


def is_energy(unit: str) -> bool:
    return unit in _MEV


def factor(old: str, new: str) -> float:
    """By which values in one unit become values in another."""
    old, new = known_unit(old) or old, known_unit(new) or new
    for sizes in (_SECONDS, _MEV):
        if old in sizes and new in sizes:
            return float(f"{sizes[old] / sizes[new]:.12g}")
    if old != new:
        raise MarglikError(f"x is in {old}, which cannot be converted to {new}.")
    return 1.0


def parse_unit(text: str) -> tuple[float, str]:
    """A unit that a user gives, with the number before it if x counts steps such as "0.025 ns"."""
    found = re.fullmatch(r"\s*(\d*\.?\d+(?:[eE][-+]?\d+)?(?![/\d.]))?\s*(\S.*?)\s*", text)
    if not found or (found[1] and not float(found[1]) > 0) or found[2].isdecimal():
        raise MarglikError(f'{text!r} is no unit. Give one such as ms, or a step: "0.025 ns".')
    return float(found[1] or 1), known_unit(found[2]) or found[2]


def raised(unit: str, power: int) -> str:
    """The unit, or for the power -1 its inverse."""
    return unit if power == 1 else f"1/{unit}" if unit.isalpha() else f"1/({unit})"


def per_angstrom(unit: str) -> float:
    """What a Q in this unit is multiplied by to be in 1/Å, which is taken if it is not known."""
    if re.search(r"nm|nanomet", unit):
        return 0.1
    return 1e-10 if re.search(r"(?<![a-zµ])m(et(er|re))?\b", unit) else 1.0

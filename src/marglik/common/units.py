"""Units of time and energy, as files and people spell them, and labels such as "Time (ns)"."""

import re
import unicodedata

from marglik.common.errors import MarglikError

_SECONDS = {"fs": 1e-15, "ps": 1e-12, "ns": 1e-9, "µs": 1e-6, "ms": 1e-3, "s": 1.0}
_SECONDS |= {"min": 60.0, "h": 3600.0, "d": 86400.0}
_MEV = {"neV": 1e-6, "µeV": 1e-3, "meV": 1.0, "eV": 1e3, "keV": 1e6, "cm⁻¹": 0.12398419843}
_MEV |= {"GHz": 4.135667696e-3, "THz": 4.135667696}
_PREFIXES = {"femto": "f", "pico": "p", "nano": "n", "micro": "µ", "milli": "m", "kilo": "k"}
_PREFIXES |= {"mikro": "µ", "giga": "g", "tera": "t"}
_WORDS = {r"se[ck](ond|unde)?[sn]?$": "s", "electronvolts?": "ev", "hertz": "hz"}
_WORDS |= {"centimet(er|re)s?": "cm", r"^(mu|u|mic)(?=s|ev)": "µ"}
_SPELLINGS = {unit.lower(): unit for unit in (*_SECONDS, *_MEV)} | {
    **dict.fromkeys(("minute", "minutes", "mins"), "min"),
    **dict.fromkeys(("hr", "hrs", "hour", "hours"), "h"),
    **dict.fromkeys(("day", "days"), "d"),
    **dict.fromkeys(("cm1", "1/cm", "/cm", "percm", "invcm", "inversecm", "reciprocalcm"), "cm⁻¹"),
    **dict.fromkeys(("wavenumber", "wavenumbers", "inwavenumber", "kayser", "rcm"), "cm⁻¹"),
}
# How LaTeX, HTML, Origin, gnuplot and IDL write µ; and their marks for fonts and powers.
_MU = re.compile(r"\\(?:text|up)?mu|\\micro|&mu;|&micro;|\\g\(m\)|\{/symbol m\}|μ")
_POWER = re.compile(r"<sup>|\*\*|\\\+|![ue]")
_MARKUP = re.compile(r"\\(?:math[a-z]+|text(?:rm)?|rm|si|unit|[,;! ])|</\w+>|!n|[\\${}~]")
# The unit stands in brackets, or last after a slash, "in", a colon or an underscore.
_BRACKETED = r"[(\[]\s*((?:[^()\[\]]|\([^()]*\))+?)\s*[)\]]"
_IN_BRACKETS = re.compile(rf"(.*?)\s*{_BRACKETED}\s*")
_BEFORE_A_UNIT = re.compile(r"\s*[/:,]\s*|\s+in\s+|_in_|[_ ]")


def unformatted(text: str) -> str:
    """In lower case and without markup, so that cm$^{-1}$ is cm^-1."""
    text = re.sub("[−–‐‑]", "-", unicodedata.normalize("NFKC", text).lower())
    return _MARKUP.sub("", _POWER.sub("^", _MU.sub("µ", text)))


def known_unit(text: str) -> str | None:
    """Its usual symbol, if it is a unit of time or energy."""
    word = re.sub(r"[\s._^()-]", "", unformatted(text))
    for spelling, symbol in (_PREFIXES | _WORDS).items():
        word = re.sub(spelling, symbol, word)
    is_mega = word == "mev" and "MeV" in text
    return None if is_mega else _SPELLINGS.get(word)


def split_label(label: str) -> tuple[str, str]:
    """The quantity and its unit, which is empty if there is none."""
    bracketed = _IN_BRACKETS.fullmatch(label)
    if bracketed and not bracketed[1].endswith(("^", "**", "\\+")):  # as in cm^(-1)
        return bracketed[1], known_unit(bracketed[2]) or bracketed[2]
    for mark in _BEFORE_A_UNIT.finditer(label, 1):
        if unit := known_unit(label[mark.end() :]):
            return label[: mark.start()], unit
    for inner in re.finditer(rf"\s{_BRACKETED}", label):
        if unit := known_unit(inner[1]):
            return label[: inner.start()] + label[inner.end() :], unit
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

"""Tables as LaTeX. They need the booktabs package."""

import unicodedata
from collections.abc import Sequence

from marglik.report.blocks import Number, Table
from marglik.report.text import one_line

_SPECIAL = {c: f"\\{c}" for c in "&%$#_{}"} | {
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    "`": r"\textasciigrave{}",
    # A row that began with one of these would be read as an argument of the line break before it.
    "[": "{[}",
    "*": "{*}",
    "±": r"$\pm$",
    "×": r"$\times$",
    "−": "$-$",
    "–": "--",
    "²": "$^2$",
    "³": "$^3$",
    "µ": r"$\mu$",
    "≤": r"$\le$",
    "≥": r"$\ge$",
    "ο": "o",
}
_CAPITALS = "ΓΔΘΛΞΠΣΥΦΨΩ"


def render(tables: Sequence[Table]) -> str:
    return "\n".join(map(_table, tables))


def escape(text: str) -> str:
    escaped = "".join(map(_character, unicodedata.normalize("NFC", one_line(text))))
    return (
        escaped.replace("-", "$-$", 1) if isinstance(text, Number) and text[:1] == "-" else escaped
    )


def _character(character: str) -> str:
    if character in _SPECIAL or character.isascii():
        return _SPECIAL.get(character, character)
    if ("α" <= character <= "ω" and character != "ς") or character in _CAPITALS:
        name = unicodedata.name(character).split()[-1].lower().replace("lamda", "lambda")
        return f"$\\{name.capitalize() if character in _CAPITALS else name}$"
    base, *marks = list(unicodedata.normalize("NFD", character))
    latin = base.isascii() and marks and character <= "ž" and "\u0328" not in marks
    # pdfLaTeX stops at a character that it has no glyph for, so show which it was.
    return character if latin or character in "ßøØæÆœŒłŁ°" else f"{{[}}U+{ord(character):04X}]"


def _table(table: Table) -> str:
    columns = "".join("r" if right else "l" for right in table.right_aligned)
    header, *rows = (" & ".join(map(escape, row)) + r" \\" for row in (table.header, *table.rows))
    lines = [
        r"\begin{table}[htbp]",
        r"\centering",
        rf"\caption{{{escape(f'{table.title}. {table.footnote}'.strip())}}}",
        rf"\begin{{tabular}}{{{columns}}}",
        *(r"\toprule", header, r"\midrule", *rows, r"\bottomrule"),
        r"\end{tabular}",
        r"\end{table}",
    ]
    return "\n".join(lines) + "\n"

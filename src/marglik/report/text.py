"""Reports for a terminal of 80 columns."""

import textwrap
import unicodedata
from collections.abc import Sequence
from itertools import zip_longest

from marglik.common.spelling import printable
from marglik.report.blocks import Block, Passage, Table

WIDTH = 80


def render(blocks: Sequence[Block]) -> str:
    return "\n\n".join(_table(b) if isinstance(b, Table) else _passage(b) for b in blocks)


def one_line(text: str) -> str:
    """With spaces for line breaks and for the control characters that would steer a terminal."""
    return "".join(" " if unicodedata.category(c) in ("Cc", "Zl", "Zp") else c for c in text)


def _wrap(text: str, width: int, first: str = "", rest: str = "") -> list[str]:
    return textwrap.wrap(
        printable(one_line(text)),
        width,
        initial_indent=first,
        subsequent_indent=rest,
        break_on_hyphens=False,
    )


def _passage(passage: Passage) -> str:
    indents = ("- ", "  ") if passage.bulleted else ("", "")
    lines = [line for item in passage.items for line in _wrap(item, WIDTH, *indents)]
    return "\n".join([*_wrap(passage.title, WIDTH), *lines])


def _table(table: Table) -> str:
    right = table.right_aligned
    widths = [
        max(len(printable(cell)) for cell in column)
        for column in zip(table.header, *table.rows, strict=True)
    ]
    # Text columns give way first, and wrap; numbers only if nothing else is left.
    while sum(widths) + 2 * (len(widths) - 1) > WIDTH and not table.may_be_wide:
        spare = [at for at, width in enumerate(widths) if not right[at] and width > 9]
        widths[max(spare or range(len(widths)), key=widths.__getitem__)] -= 1

    def lines(row: Sequence[str]) -> list[str]:
        cells = [_wrap(cell, max(width, 1)) for cell, width in zip(row, widths, strict=True)]
        return [
            "  ".join(
                part.rjust(width) if is_right else part.ljust(width)
                for part, width, is_right in zip(parts, widths, right, strict=True)
            ).rstrip()
            for parts in zip_longest(*cells, fillvalue="")
        ]

    rule = "  ".join("-" * width for width in widths)
    body = [line for row in table.rows for line in lines(row)]
    title, footnote = _wrap(table.title, WIDTH), _wrap(table.footnote, WIDTH)
    return "\n".join([*title, *lines(table.header), rule, *body, *footnote])

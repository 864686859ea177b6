"""Reports as Markdown."""

import re
from collections.abc import Sequence

from marglik.report.blocks import Block, Number, Passage, Table
from marglik.report.text import one_line


def render(blocks: Sequence[Block]) -> str:
    parts = (_table(b) if isinstance(b, Table) else _passage(b) for b in blocks)
    return (
        "\n\n".join(f"### {escape(b.title)}\n\n{p}" for b, p in zip(blocks, parts, strict=True))
        + "\n"
    )


def escape(text: str) -> str:
    if isinstance(text, Number):
        return text.replace("<", "&lt;")
    text = re.sub(r"([\\`*_\[\]|~$#])", r"\\\1", one_line(text))
    return text.replace("&", "&amp;").replace("<", "&lt;").replace(">", "&gt;")


def _passage(passage: Passage) -> str:
    # A leading dash or number would start a list of its own.
    items = [re.sub(r"^(\s*\d*)([-+.)])(?=\s)", r"\1\\\2", escape(item)) for item in passage.items]
    return "\n".join(f"- {item}" for item in items) if passage.bulleted else "\n\n".join(items)


def _table(table: Table) -> str:
    rule = ["---:" if right else "---" for right in table.right_aligned]
    rows = [[*map(escape, table.header)], rule, *([*map(escape, row)] for row in table.rows)]
    body = "\n".join(f"| {' | '.join(row)} |" for row in rows)
    return f"{body}\n\n{escape(table.footnote)}" if table.footnote else body

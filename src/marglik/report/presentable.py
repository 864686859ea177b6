"""What every result that is a table can do: print, show in Jupyter, and export."""

import csv
import io
from os import PathLike
from pathlib import Path
from typing import Any

from marglik.common.files import write_text
from marglik.report import html, latex, markdown, text
from marglik.report.blocks import Block, Table

PathOrNone = str | PathLike[str] | None


class Presentable:
    def _blocks(self) -> list[Block]:
        raise NotImplementedError

    def _records(self) -> list[dict[str, Any]]:
        raise NotImplementedError

    def __str__(self) -> str:
        return text.render(self._blocks())

    def __repr__(self) -> str:
        return str(self)

    def _repr_html_(self) -> str:
        return html.render(self._blocks())

    def to_frame(self) -> Any:
        """The results at full precision, as a pandas DataFrame."""
        import pandas

        return pandas.DataFrame(self._records())

    def to_csv(self, path: PathOrNone = None) -> str:
        """`to_frame` as CSV, also written to `path` if given.

        Text that a spreadsheet would run as a formula gets a leading apostrophe.
        """
        records, buffer = self._records(), io.StringIO()
        columns = list(dict.fromkeys(key for record in records for key in record))
        rows: list[list[Any]] = [
            columns,
            *([record.get(key) for key in columns] for record in records),
        ]
        csv.writer(buffer).writerows([_guarded(cell) for cell in row] for row in rows)
        content = buffer.getvalue()
        # Excel reads a file without this mark in the system's own code page.
        written(content if content.isascii() else f"\ufeff{content}", path)
        return content

    def to_markdown(self, path: PathOrNone = None) -> str:
        """Every table, as Markdown, also written to `path` if given."""
        return written(markdown.render(self._blocks()), path)

    def to_latex(self, path: PathOrNone = None) -> str:
        """The tables as LaTeX for the booktabs package, also written to `path` if given."""
        return written(latex.render([b for b in self._blocks() if isinstance(b, Table)]), path)


def blocks_of(result: Presentable) -> list[Block]:
    return result._blocks()


def written(content: str, path: PathOrNone) -> str:
    if path is not None:
        write_text(Path(path), content)
    return content


def _guarded(cell: Any) -> Any:
    if isinstance(cell, str) and (cell.lstrip()[:1] in tuple("=+-@") or cell[:1] in ("\t", "\r")):
        return f"'{cell}"
    return "" if cell != cell else cell

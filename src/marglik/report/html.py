"""Reports as HTML: a fragment for Jupyter, and a page that needs no other file."""

import base64
import io
from collections.abc import Callable, Iterable, Sequence
from html import escape
from typing import Any

from marglik.common.errors import MarglikError
from marglik.report.blocks import Block, Passage, Table

_STYLE = """
body { font: 16px/1.5 system-ui, sans-serif; color: #1a1a1a; max-width: 54rem;
       margin: 2rem auto; padding: 0 1rem; overflow-wrap: break-word; }
h1 { font-size: 1.6rem; } h3 { font-size: 1.15rem; margin: 1.8rem 0 0.4rem; }
section:first-of-type { background: #eef4f9; border-left: 4px solid #0072b2; padding: 1px 1rem; }
section.warnings { background: #fdf1e7; border-left: 4px solid #d55e00; padding: 1px 1rem; }
section:first-of-type h3, section.warnings h3 { margin-top: 0.8rem; }
table { border-collapse: collapse; font-variant-numeric: tabular-nums; }
th, td { padding: 0.15rem 0.7rem; } th { border-bottom: 2px solid #444; }
tbody tr:nth-child(even) { background: #f5f5f5; }
small, figcaption { color: #555; font-size: 0.85rem; }
figure { margin: 1.5rem 0; } img { max-width: 100%; }
"""
# A second guard: nothing that a user's text might smuggle in could load or run.
_POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"


def render(blocks: Sequence[Block]) -> str:
    # The classes keep Jupyter from typesetting text between dollar signs.
    return "\n".join(
        f'<section class="tex2jax_ignore mathjax_ignore{_look(block)}">'
        f"<h3>{escape(block.title)}</h3>\n"
        f"{_table(block) if isinstance(block, Table) else _passage(block)}</section>"
        for block in blocks
    )


def _look(block: Block) -> str:
    return " warnings" if isinstance(block, Passage) and block.is_warning else ""


def page(title: str, parts: Iterable[str]) -> str:
    return (
        '<!DOCTYPE html>\n<html lang="en"><head><meta charset="utf-8">\n'
        '<meta name="viewport" content="width=device-width, initial-scale=1">\n'
        f'<meta http-equiv="Content-Security-Policy" content="{_POLICY}">\n'
        f"<title>{escape(title)}</title><style>{_STYLE}</style></head>\n"
        f"<body><h1>{escape(title)}</h1>\n" + "\n".join(parts) + "\n</body></html>\n"
    )


def figure(draw: Callable[[], Any], caption: str) -> str:
    """A figure embedded as an image. One that cannot be drawn must not cost the report."""
    import matplotlib
    from matplotlib import pyplot

    buffer, before = io.BytesIO(), set(pyplot.get_fignums())
    try:
        # LaTeX may be missing, and would not take every name anyway.
        with matplotlib.rc_context({"text.usetex": False}):
            draw().savefig(buffer, format="png", dpi=130)
    except MarglikError:  # the result has nothing of the kind to draw
        return ""
    except Exception as error:
        return f"<p>{escape(f'A figure could not be drawn ({type(error).__name__}: {error}).')}</p>"
    finally:
        for number in set(pyplot.get_fignums()) - before:
            pyplot.close(number)
    source = "data:image/png;base64," + base64.b64encode(buffer.getvalue()).decode()
    text = escape(caption)
    return f'<figure><img src="{source}" alt="{text}"><figcaption>{text}</figcaption></figure>'


def _passage(passage: Passage) -> str:
    if passage.bulleted:
        return "<ul>" + "".join(f"<li>{escape(item)}</li>\n" for item in passage.items) + "</ul>"
    return "".join(f"<p>{escape(item)}</p>" for item in passage.items)


def _table(table: Table) -> str:
    styles = [
        "text-align:right;white-space:nowrap" if right else "text-align:left"
        for right in table.right_aligned
    ]

    def row(tag: str, cells: Sequence[str]) -> str:
        pairs = zip(cells, styles, strict=True)
        return (
            "<tr>"
            + "".join(f'<{tag} style="{s}">{escape(c)}</{tag}>' for c, s in pairs)
            + "</tr>\n"
        )

    body = "".join(row("td", cells) for cells in table.rows)
    footnote = f"<small>{escape(table.footnote)}</small>" if table.footnote else ""
    return (
        f'<div style="overflow-x:auto"><table><thead>{row("th", table.header)}</thead>'
        f"<tbody>{body}</tbody></table></div>{footnote}"
    )

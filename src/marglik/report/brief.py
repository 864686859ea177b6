"""A comparison within one screen of a terminal."""

from dataclasses import replace
from itertools import zip_longest

from marglik.comparison.family_conclusion import has_summed_counts
from marglik.comparison.results import Results, analysis_of
from marglik.methods.evidence import Evidence
from marglik.report import joint_tables, sections
from marglik.report.blocks import Block, Passage, Table
from marglik.report.text import WIDTH

# Rows of models and of parameters, and reasons, past which the rest are only counted.
_MOST_MODELS, _MOST_ROWS, _MOST_REASONS = 8, 6, 3


def brief(results: Results, more: str, *remarks: str) -> list[Block]:
    """`more` says how to get the full tables."""
    reasons = sections.reasons(results, _bears_on_the_answer)
    if (hidden := len(reasons) - _MOST_REASONS) > 0:
        reasons = [*reasons[:_MOST_REASONS], f"{hidden} more results are suspect or failed."]
    notes = " ".join([*analysis_of(results).record.notes, *remarks])
    counts = replace(sections.counts_table(results), title="", footnote="")
    found: list[Block] = [counts, _models(results, more), *_values(results)]
    found += [Passage("", [notes] * bool(notes), bulleted=False), Passage("Not ok", reasons)]
    found += [*sections.warnings(results), sections.conclusion_passage(results, is_brief=True)]
    return [each for each in found if (each.rows if isinstance(each, Table) else each.items)]


def _values(results: Results) -> list[Table]:
    if joint_tables.best_joint(results):
        shared = replace(joint_tables.shared_table(results), title="")
        return [shared, *joint_tables.data_set_tables(results, True)]
    table = _shortened(sections.parameters_table(results), sections.essential_rows(results))
    return [_two_abreast(table)]


def _bears_on_the_answer(result: Evidence) -> bool:
    """A term too many makes closed forms suspect, and the conclusion says if that matters."""
    return result.status == "failed" or result.kind == "sampled"


def _models(results: Results, more: str) -> Table:
    table = sections.models_table(results)
    most = _MOST_MODELS
    if has_summed_counts(analysis_of(results)):  # the counts lead, and the names are long
        most, rows = _MOST_MODELS // 2, [row[:-1] for row in table.rows]
        table = replace(table, header=table.header[:-1], rows=rows)
    shown = analysis_of(results).ranking[:most]
    rows = [row for row in table.rows if row[0] in shown or len(table.rows) <= most]
    less = f"{len(table.rows) - len(rows)} less probable models are left out. "
    footnote = f"{less * (len(rows) < len(table.rows))}{more} shows every method and table."
    return replace(table, title="", rows=rows, footnote=footnote)


def _shortened(table: Table, essential: int | None) -> Table:
    """The table without the rows that do not fit, but with its first `essential` ones.

    A model without lines has none of those. It keeps its last two, which hold any derived values.
    """
    rows, most = list(table.rows), max(2 * _MOST_ROWS, essential or 0)
    if (hidden := len(rows) - most) <= 0:
        return table
    rows = rows[: most - 2] + rows[-2:] if essential is None else rows[:most]
    left_out = f"{hidden} more {'is' if hidden == 1 else 'are'} left out."
    return replace(table, rows=rows, footnote=f"{table.footnote} {left_out}".strip())


def _two_abreast(table: Table) -> Table:
    """The table in two columns if they fit."""
    rows, header = [list(row) for row in table.rows], [table.title, *table.header[1:]]
    width = sum(max(map(len, column)) + 2 for column in zip(header, *rows, strict=False))
    abreast = 2 if 2 * width - 2 <= WIDTH and len(rows) > 2 else 1
    height = -(-len(rows) // abreast)
    if abreast == 2:
        pairs = zip_longest(rows[:height], rows[height:], fillvalue=["", ""])
        rows, header = [left + right for left, right in pairs], [*header, "", ""]
    return Table("", header, rows, table.footnote)

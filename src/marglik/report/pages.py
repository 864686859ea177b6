"""The HTML reports: conclusion and warnings, then tables, figures, priors and provenance."""

from functools import partial
from typing import Any

from marglik.common.provenance import versions
from marglik.comparison.results import Results
from marglik.report import html, plot, sections
from marglik.report.accuracy import reproduction
from marglik.report.blocks import Block, Passage, Table
from marglik.report.joint_tables import best_joint
from marglik.report.paragraph import methods_passages
from marglik.report.presentable import blocks_of

_FIGURES = (
    (plot.fits, "The fits, with the best model's separate lines, 95% band and residuals."),
    (plot.probabilities, "Bayes factors against the best model, and model probabilities."),
    (plot.evidence, "ln Z by model and method. Open markers are suspect."),
    (plot.errors, "Each closed form against the sampled value. The band is the tolerance."),
    (plot.occam, "The evidence as the best fit less an Occam penalty."),
    (plot.posterior, "The best model's sampled posterior, with Laplace's 1 and 2 sigma ellipses."),
)
_JOINT = "The best model on each data set, below any law or shared value with its 95% band."


def comparison_page(results: Results, command: str | None) -> str:
    captions = dict(_FIGURES) | ({plot.fits: _JOINT} if best_joint(results) else {})
    figures = [html.figure(partial(draw, results), text) for draw, text in captions.items()]
    opening = [sections.conclusion_passage(results), *sections.warnings(results)]
    closing: list[Block] = [*reversed(sections.remarks(results)), sections.priors_table(results)]
    closing += [sections.provenance(results, command), *methods_passages(results)]
    parts = [html.render(opening), html.render(sections.tables(results)), *figures]
    if found := sections.explanations(results):
        parts.append(html.render([block for each in found for block in blocks_of(each)]))
        caption = "The causes of each miss that is past the tolerance."
        parts.append(html.figure(partial(plot.explanation, found), caption))
    return html.page("Model comparison", [*parts, html.render(closing)])


def batch_page(
    batch: Any, shown: tuple[str, ...], command: str | None, more: tuple[Block, ...]
) -> str:
    *blocks, conclusion = blocks_of(batch)
    tables = [block for block in blocks if isinstance(block, Table)]
    figures = []
    if any(row["best"] is not None for row in batch.rows):
        figures.append(
            html.figure(partial(plot.across, batch, shown), "Results across the data sets.")
        )
    run = [f"Run: {command}"] if command else []
    how = reproduction(batch.seed, versions(), *run)
    remarks = [block for block in reversed(blocks) if isinstance(block, Passage)]
    closing = [*more, how]
    parts = [html.render([conclusion, *remarks, *tables]), *figures, html.render(closing)]
    return html.page("Model comparison of many data sets", parts)

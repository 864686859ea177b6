"""The HTML reports: conclusion first, then tables, figures, warnings, priors and provenance."""

from functools import partial
from typing import Any

from marglik.comparison.results import Results
from marglik.report import html, plot, sections
from marglik.report.blocks import Block, Passage, Table
from marglik.report.presentable import blocks_of

_FIGURES = (
    (plot.fits, "The fits, with the 95% band and the residuals of the best model."),
    (plot.probabilities, "Bayes factors against the best model, and model probabilities."),
    (plot.evidence, "ln Z by model and method. Open markers are suspect."),
    (plot.errors, "Each closed form against the sampled value. The band is the tolerance."),
    (plot.occam, "The evidence as the best fit less an Occam penalty."),
    (plot.posterior, "The best model's sampled posterior, with Laplace's 1 and 2 sigma ellipses."),
)


def comparison_page(results: Results, command: str | None) -> str:
    figures = [html.figure(partial(draw, results), caption) for draw, caption in _FIGURES]
    opening: list[Block] = [sections.conclusion_passage(results), *sections.tables(results)]
    closing: list[Block] = [*reversed(sections.remarks(results)), sections.priors_table(results)]
    closing.append(sections.provenance(results, command))
    return html.page("Model comparison", [html.render(opening), *figures, html.render(closing)])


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
    how = Passage("How to reproduce it", [*run, f"Seed: {batch.seed}"])
    closing = [*(block for block in reversed(blocks) if isinstance(block, Passage)), *more, how]
    parts = [html.render([conclusion, *tables]), *figures, html.render(closing)]
    return html.page("Model comparison of many data sets", parts)

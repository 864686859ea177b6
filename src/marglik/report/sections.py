"""The tables and passages that present a comparison."""

from collections.abc import Callable, Mapping

from marglik.common.phrases import in_a_row, named
from marglik.common.provenance import versions_text
from marglik.common.units import labelled
from marglik.comparison import factors
from marglik.comparison.conclusion import conclusion
from marglik.comparison.explaining import of_disagreements
from marglik.comparison.family_conclusion import has_summed_counts, label
from marglik.comparison.fit_checks import bound_note
from marglik.comparison.results import Results, analysis_of
from marglik.comparison.summary import Summary
from marglik.comparison.verdicts import SHARE_OF_A_FACTOR, Check
from marglik.methods.evidence import Evidence
from marglik.model.declarations.labels import COUNT
from marglik.report import joint_tables
from marglik.report.blocks import Block, Number, Passage, Table, estimate, interval, number, share
from marglik.report.explanation import Explanation
from marglik.report.presentable import blocks_of

#: The opening of a prior that is not the same in all the data sets of a joint model.
BY_DATA_SET = "by data set"


def overview(results: Results) -> list[Block]:
    """Every table, ending with the warnings and the conclusion."""
    causes = [block for each in explanations(results) for block in blocks_of(each)]
    closing = *remarks(results), *warnings(results), conclusion_passage(results)
    return [*tables(results), *causes, *closing]


def explanations(results: Results) -> list[Explanation]:
    """One for each closed form that disagrees."""
    return [*map(Explanation, of_disagreements(results))]


def conclusion_passage(results: Results, is_brief: bool = False) -> Passage:
    return Passage("Conclusion", [" ".join(conclusion(results, is_brief))], bulleted=False)


def warnings(results: Results) -> list[Passage]:
    return [Passage("Warnings", results.warnings, is_warning=True)] if results.warnings else []


def tables(results: Results) -> list[Table]:
    found = evidence_table(results), models_table(results), _criteria(results), _loo(results)
    every = counts_table(results), *found, *value_tables(results)
    return [table for table in every if table.rows]


def value_tables(results: Results) -> list[Table]:
    """Return the tables of the best model's parameters."""
    if joint_tables.best_joint(results):
        return [joint_tables.shared_table(results), *joint_tables.data_set_tables(results)]
    return [parameters_table(results)]


def counts_table(results: Results) -> Table:
    """It has no rows unless some count has several models."""
    if not (results.best and has_summed_counts(analysis_of(results))):
        return Table("", [], [])
    groups, rows = factors.groups_of(analysis_of(results), COUNT), []
    best = groups[factors.ranked(groups)[0]]
    for level, probability in factors.probabilities(groups).items():
        group, factor = groups[level], factors.log_bayes_factor(groups[level], best)
        against = Number("best") if group is best else number(factor.value, 2, factor.error)
        value = number(group.evidence.value, 2, group.evidence.error)
        rows.append([label(COUNT, level), value, against, share(probability)])
    footnote = "Each ln Z is of the mean evidence of the models with that count."
    return Table("Counts", ["count", "ln Z", "ln B", "probability"], rows, footnote)


def remarks(results: Results) -> list[Passage]:
    found = (
        Passage("Notes", analysis_of(results).record.notes),
        Passage("Suspect or failed results", reasons(results)),
    )
    return [passage for passage in found if passage.items]


def evidence_table(results: Results) -> Table:
    rows, relative = [], False
    for name, row in results.items():
        for index, (method, each) in enumerate(row.items()):
            check = analysis_of(results).check(name, method)
            relative |= each.kind == "relative"
            rows.append(
                [
                    "" if index else name,
                    f"{method}*" if each.kind == "relative" else method,
                    number(each.log_z, 2, each.error),
                    each.status,
                    Number("best") if check.is_anchor else number(check.difference, 2, sign="+"),
                    _verdict(check),
                ]
            )
    footnote = (
        "Off by: against the (other) sampled values, with a tolerance of "
        f"{analysis_of(results).tolerance:g}."
    )
    if relative:
        widened = f", to {SHARE_OF_A_FACTOR:.0%} if very strong"
        footnote += (
            " * lacks a constant, so its ln B against the best model is checked"
            f"{'' if analysis_of(results).record.tolerance else widened}. "
            "In brackets is what an error changes: the choice, the strength, or neither."
        )
    header = ["model", "method", "ln Z", "status", "off by", "verdict"]
    return Table("Evidence", header, rows, footnote)


def _verdict(check: Check) -> str:
    if check.verdict == "disagrees" and check.effect:
        return f"disagrees ({check.effect})"
    return "" if check.is_anchor or check.difference != check.difference else check.verdict


def models_table(results: Results) -> Table:
    rows, best = [], results.best
    for name, probability in results.probabilities.items():
        value = analysis_of(results).value(name)
        factor = results.log_bayes_factor(name, best or name)
        wording = "" if name == best or not value.methods else factor.wording
        if wording and factor.value > 0:  # only the prior odds put it behind
            wording = "none"
        if name in results.ties:
            wording = "tie"
        rows.append(
            [
                name,
                number(value.value, 2, value.error),
                Number("best")
                if name == best
                else number(factor.value if value.methods else None, 2, factor.error),
                share(probability),
                "undecided" if name in results.undecided else wording,
            ]
        )
    sources = dict.fromkeys(m for name in results for m in analysis_of(results).value(name).methods)
    footnote = f"From {', '.join(sources)}; ln B is against the best model." if sources else ""
    return Table("Models", ["model", "ln Z", "ln B", "probability", "against it"], rows, footnote)


def _criteria(results: Results) -> Table:
    rows = [
        [name, Number(f"{found['k']:g}"), number(found["chi_squared"], 1)]
        + [
            cell
            for key in ("aic", "aicc", "bic")
            for cell in (number(found[key], 1), number(found[f"{key}_weight"]))
        ]
        for name, found in results.criteria.items()
    ]
    header = ["model", "k", "χ²", "AIC", "weight", "AICc", "weight", "BIC", "weight"]
    return Table("Criteria", header, rows)


def _loo(results: Results) -> Table:
    rows = [
        [
            name,
            number(found["elpd"], 1, found["error"]),
            number(found["effective_parameters"], 1),
            Number(f"{found['unreliable_points']:g}"),
        ]
        for name, found in results.loo.items()
    ]
    header = ["model", "elpd", "effective parameters", "points with k > 0.7"]
    return Table("PSIS-LOO", header, rows, "This scores prediction; it is not an evidence.")


def parameters_table(results: Results) -> Table:
    """Of the best model: its posterior if a sampler is ok, and else its fit."""
    summary = analysis_of(results).record.summaries.get(results.best or "")
    fit = summary.fit if summary else None
    if not summary or not (summary.intervals or (fit and fit.curve is not None)):
        return Table("", [], [])
    axes = {"x": fit.x_label, "y": fit.y_label} if fit else {}
    said = [
        f"{axis} is {label}." for axis, label in axes.items() if label.lower() not in ("", axis)
    ]
    if summary.intervals:
        title, header = "Posterior", "median (95% interval)"
        cells = {name: interval(*each) for name, each in summary.intervals.items()}
        ends = ", ".join(fit.on_bounds) if fit else ""
        said += [f"The fit is on a bound of the prior: {ends}."] if ends else []
    else:
        assert fit
        title, header, errors = "Fit", "value", fit.errors
        found = {name: (value, errors[name]) for name, value in fit.parameters.items()}
        cells = {name: estimate(*pair) for name, pair in (found | dict(summary.derived)).items()}
        said.append(bound_note(fit))
    names = [name for part in _parts(summary) for name in part if name in cells] or [*cells]
    rows = [[labelled(name, summary.units.get(name, "")), cells[name]] for name in names]
    footnote = " ".join(said).strip()
    return Table(f"{title} of {results.best}", ["parameter", header], rows, footnote)


def _parts(summary: Summary) -> list[list[str]]:
    """The names of the answer and then of the rest, in the order shown; none without lines."""
    if not ((roles := summary.roles) and (roles.lines or roles.shared)):
        return []
    lines = [name for line in roles.lines for name in line]
    parts = [*lines, *summary.derived, *roles.shared], [*roles.noise, *roles.background]
    # A derived value may have the name of a parameter.
    answer = list(dict.fromkeys(parts[0]))
    return [answer, [name for name in parts[1] if name not in answer]]


def essential_rows(results: Results) -> int | None:
    """Return how many rows of `parameters_table` come before the noise and the background.

    That is all of them for a curve whose roles are unknown, and None for a model without lines.
    """
    summary = analysis_of(results).record.summaries.get(results.best or "")
    if not (summary and summary.fit and summary.fit.curve is not None):
        return None
    shown = summary.intervals or {*summary.fit.parameters, *summary.derived}
    if not summary.roles:
        return len(shown)
    return sum(name in shown for name in parts[0]) if (parts := _parts(summary)) else None


def reasons(results: Results, is_shown: Callable[[Evidence], bool] = lambda _: True) -> list[str]:
    """Each reason once, with the results that it applies to."""
    items = []
    for name, row in results.items():
        methods_of: dict[str, list[str]] = {}
        for method, each in row.items():
            for reason in each.reasons if is_shown(each) else ():
                methods_of.setdefault(reason, []).append(method)
        reasons_of: dict[str, list[str]] = {}
        for reason, methods in methods_of.items():
            reasons_of.setdefault(", ".join(methods), []).append(reason)
        items += [
            f"{named(name)} ({methods}): {' '.join(each)}" for methods, each in reasons_of.items()
        ]
    return items


def priors_table(results: Results) -> Table:
    """Each prior once, with the parameters that have it and the models that they are in."""
    found: dict[tuple[str, str], dict[str, None]] = {}
    for name, summary in analysis_of(results).record.summaries.items():
        for parameter, prior in _priors(summary).items():
            stem, _, suffix = parameter.rpartition("_")
            found.setdefault((stem if stem and suffix.isdecimal() else parameter, prior), {})[
                name
            ] = None
    rows = [
        [stem, prior, "all" if len(models) == len(results) else in_a_row(models)]
        for (stem, prior), models in found.items()
    ]
    return Table("Priors", ["parameter", "prior", "models"], rows)


def _priors(summary: Summary) -> Mapping[str, str]:
    """Those of a joint model go by their names within a data set."""
    if not summary.joint:
        return summary.priors
    return {
        name: own[0] if len(own) == 1 else f"{BY_DATA_SET}, such as {own[0]}"
        for name, own in joint_tables.priors_by_own_name(summary).items()
    }


def provenance(results: Results, command: str | None) -> Passage:
    every = [each for row in results.values() for each in row.values()]
    settings = {
        f"{each.method}({', '.join(f'{k}={v!r}' for k, v in each.settings.items())})": None
        for each in every
    }
    summaries = analysis_of(results).record.summaries.values()
    fingerprints = dict.fromkeys(each.fingerprint for each in summaries if each.fingerprint)
    call = f"marglik.compare(models, methods={results.methods}, seed={results.seed})"
    items = [
        f"Run: {command or call}",
        f"Seed: {results.seed}",
        f"Methods: {'; '.join(settings)}",
        versions_text(every[0].versions),
        *(f"SHA-256 of the data: {each}" for each in fingerprints),
        *_method_notes(results),
    ]
    return Passage("How to reproduce it", items)


def _method_notes(results: Results) -> list[str]:
    """Each note once, with the models that it is about if that is not all of them."""
    models_of: dict[str, dict[str, None]] = {}
    for name, row in results.items():
        for note in (note for each in row.values() for note in each.notes):
            models_of.setdefault(note, {})[name] = None
    return [
        note if len(names) == len(results) else f"{in_a_row(names)}: {note}"
        for note, names in models_of.items()
    ]

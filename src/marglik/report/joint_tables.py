"""The tables of a joint model: what its data sets share, and a row for each of them."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass

from marglik.common.units import labelled
from marglik.comparison.joint import Joint
from marglik.comparison.joint_checks import untied
from marglik.comparison.results import Results, analysis_of
from marglik.comparison.summary import Summary
from marglik.report.blocks import Number, Table, estimate, interval, number
from marglik.report.text import WIDTH

_NOTHING = Number("–")
_CELLS = "Medians with 95% intervals, or else the fit ± its error."
# Data sets past this many are only counted in a brief table.
_MOST_ROWS = 20


@dataclass(frozen=True)
class _Column:
    header: str
    cells: list[Number]


def best_joint(results: Results) -> Joint | None:
    """Return the data sets of the best model, if it is a joint one."""
    summary = analysis_of(results).record.summaries.get(results.best or "")
    return summary.joint if summary else None


def shared_table(results: Results) -> Table:
    """Return the shared parameters of every model, those of the most probable first."""
    analysis, rows = analysis_of(results), []
    for model in analysis.ranking:
        summary = analysis.record.summaries[model]
        cells = _cells(summary)
        for at, name in enumerate(summary.joint.shared if summary.joint else ()):
            title = labelled(name, summary.units.get(name, ""))
            mark = "on a bound" if summary.fit and name in summary.fit.on_bounds else ""
            rows.append(["" if at else model, title, cells.get(name, _NOTHING), mark])
    count = 4 if any(row[3] for row in rows) else 3
    header = ["model", "shared parameter", "value", ""][:count]
    return Table("Shared", header, [row[:count] for row in rows])


def data_set_tables(results: Results, is_brief: bool = False) -> list[Table]:
    """Return the best model's values for each data set, in as many tables as a terminal needs.

    A brief one has only the columns that fit, of which what is tied or shared comes first.
    """
    joint = best_joint(results)
    assert joint and results.best
    titles = [each.title for each in joint.data_sets]
    groups = [*_side_by_side(_columns(results, results.best), max(map(len, titles)))]
    shown = range(min(len(titles), _MOST_ROWS) if is_brief else len(titles))
    hidden = [f"{len(titles) - len(shown)} more data sets"] * (len(shown) < len(titles))
    hidden += ["other parameters"] * (is_brief and len(groups) > 1)
    footnote = _CELLS + f" Left out: {' and '.join(hidden)}." * bool(hidden)
    return [
        Table(
            "" if at else f"Each data set in {results.best}",
            ["data", *(each.header for each in group)],
            [[titles[row], *(each.cells[row] for each in group)] for row in shown],
            footnote if is_brief or group is groups[-1] else "",
        )
        for at, group in enumerate(groups[:1] if is_brief else groups)
    ]


def _side_by_side(columns: list[_Column], first_width: int) -> Iterator[list[_Column]]:
    group, used = list[_Column](), first_width
    for each in columns:
        width = 2 + max(map(len, [each.header, *each.cells]))
        if group and used + width > WIDTH:
            yield group
            group, used = [], first_width
        group, used = [*group, each], used + width
    yield group


def _columns(results: Results, model: str) -> list[_Column]:
    summaries = analysis_of(results).record.summaries
    summary, free = summaries[model], untied(model, summaries)
    assert summary.joint and summary.fit
    squares = [fit.residuals**2 for fit in summary.joint.fits(summary.fit)]  # type: ignore[operator]
    columns = [_Column("χ²/points", [number(float(each.mean())) for each in squares])]
    for law in summary.joint.laws:
        header = labelled(law.quantity, summary.units.get(law.quantity, ""))
        columns.append(_Column(header, [estimate(*row[1:]) for row in law.at_data_sets]))
    own = _own_columns(summary)
    if free:
        freed = {k: v for k, v in _own_columns(summaries[free]).items() if k not in own}
        columns += [_Column(f"{name}, {free}", each.cells) for name, each in freed.items()]
    contested = {name for each in summaries.values() if each.joint for name in _tied(each.joint)}
    return columns + [own[name] for name in sorted(own, key=lambda name: name not in contested)]


def _tied(joint: Joint) -> list[str]:
    return [*joint.shared, *(each.quantity for each in joint.laws)]


def _own_columns(summary: Summary) -> dict[str, _Column]:
    """By their own names, what is not shared: the lines and derived values before the rest."""
    assert summary.joint
    cells, shared = _cells(summary), set(summary.joint.shared)
    every = [{**each.names, **each.derived} for each in summary.joint.data_sets]
    examples = {own: name for each in every for own, name in each.items() if name not in shared}
    roles = summary.roles
    last = {*roles.noise, *roles.background} if roles else set()

    def rank(own: str) -> tuple[bool, ...]:
        name = examples[own]
        is_common = bool(roles and name in roles.shared)  # to all its lines, as a centre is
        return name in last, is_common, name not in {*summary.units, *summary.derived}

    return {
        own: _Column(
            labelled(own, summary.units.get(examples[own], "")),
            [cells.get(each.get(own, ""), _NOTHING) for each in every],
        )
        for own in sorted(examples, key=rank)
    }


def _cells(summary: Summary) -> dict[str, Number]:
    if not (fit := summary.fit):
        return {}
    errors = fit.errors
    found = {name: (value, errors[name]) for name, value in fit.parameters.items()}
    cells = {name: estimate(*pair) for name, pair in (found | dict(summary.derived)).items()}
    return cells | {name: interval(*each) for name, each in summary.intervals.items()}


def priors_by_own_name(summary: Summary) -> Mapping[str, list[str]]:
    """Return the distinct priors that each parameter has in the data sets."""
    assert summary.joint
    found: dict[str, dict[str, None]] = {}
    for own, name in (pair for each in summary.joint.data_sets for pair in each.names.items()):
        prior = summary.priors.get(name.partition("[")[0], "")
        found.setdefault(own.partition("[")[0], {})[prior] = None
    return {own: list(priors) for own, priors in found.items()}

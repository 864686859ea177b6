"""What a family of models says of its count and its other factors, in words."""

from marglik.common.phrases import in_words
from marglik.comparison import factors
from marglik.comparison.analysis import Analysis
from marglik.comparison.bayes_factor import percent, with_error
from marglik.model.declarations.labels import COUNT, Level


def has_summed_counts(analysis: Analysis) -> bool:
    """Return whether every model has a count, and some count has several models."""
    counts = [labels.get(COUNT) for labels in analysis.record.factors.values()]
    return None not in counts and 1 < len(set(counts)) < len(counts)


def family_sentences(analysis: Analysis, lead: str) -> list[str]:
    """Return the outcome for the count, then the levels preferred and whether it rests on them."""
    if not has_summed_counts(analysis):
        return []
    others = factors.factor_names(analysis.record.factors)[1:]
    found = [_count(analysis, lead), _preferred(analysis, others)]
    return [*filter(None, [*found, *(_dependence(analysis, factor) for factor in others)])]


def label(factor: str, level: Level | None) -> str:
    """Return a level as a reader meets it, such as N=2."""
    return f"no {factor}" if level is None else f"{factor}={level}"


def _count(analysis: Analysis, lead: str) -> str:
    groups = factors.groups_of(analysis, COUNT)
    if len(levels := factors.ranked(groups)) < 2:
        return ""
    shares, (first, second) = factors.probabilities(groups), levels[:2]
    best, rival = (f"{label(COUNT, each)} ({percent(shares[each])})" for each in (first, second))
    factor = factors.log_bayes_factor(groups[first], groups[second])
    size = f"ln B = {with_error(factor)}"
    if factor.is_undecided:
        return f"The count is undecided between {COUNT}={first} and {COUNT}={second}: {size}."
    if factor.is_tie:
        return f"Summed over the models of each count, {best} and {rival} tie: {size}."
    side = "over" if factor.value > 0 else "favours"  # the user's prior odds may overrule the data
    return (
        f"{lead}{best} is the most probable count, summed over its models. The evidence {side} "
        f"{label(COUNT, second)} {'is' if factor.value > 0 else 'and is'} {factor.wording}: {size}."
    )


def _preferred(analysis: Analysis, others: list[str]) -> str:
    parts = []
    for factor in others:
        groups = factors.groups_of(analysis, factor)
        if len(groups.keys() - {None}) > 1 and (level := factors.ranked(groups)[0]) is not None:
            parts.append(
                f"{label(factor, level)} ({percent(factors.probabilities(groups)[level])})"
            )
    return f"The data prefer {in_words(parts)}." if parts else ""


def _dependence(analysis: Analysis, factor: str) -> str:
    counts = factors.counts_given(analysis, factor)
    if len(set(counts.values())) < 2:
        return ""
    each = [f"{label(COUNT, count)} with {level}" for level, count in counts.items()]
    return f"The count depends on the {factor}: it is {in_words(each)}."

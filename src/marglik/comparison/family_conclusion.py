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
    said = (say(analysis, factor) for factor in others for say in (_preferred, _dependence))
    return [*filter(None, [_count(analysis, lead), *said])]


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


def _preferred(analysis: Analysis, factor: str) -> str:
    """By the Bayes factor between its two best levels, in which their prior weights cancel."""
    groups = factors.groups_of(analysis, factor)
    levels = [each for each in factors.ranked(groups) if each is not None]
    if len(levels) < 2:
        return ""
    first = levels[0]
    against = {each: factors.like_for_like(analysis, factor, first, each) for each in levels[1:]}
    second = min(against, key=lambda each: against[each].value)
    if (found := against[second]).value < 0:  # the prior odds had put it behind
        first, second = second, first
        found = factors.like_for_like(analysis, factor, first, second)
    one, other = label(factor, first), label(factor, second)
    is_open = found.is_tie or found.is_undecided
    said = f"do not decide between {one} and {other}" if is_open else f"prefer {one} to {other}"
    return f"The data {said}: ln B = {with_error(found)}."


def _dependence(analysis: Analysis, factor: str) -> str:
    best = factors.ranked(factors.groups_of(analysis, COUNT))[0]
    others = factors.other_counts(analysis, factor, best)
    if not others:
        return ""
    each = [f"{label(COUNT, count)} with {label(factor, level)}" for level, count in others.items()]
    is_last = any(_is_highest(analysis, count, factor, level) for level, count in others.items())
    more = ", or more than were compared" * is_last
    return f"The count depends on the {factor}: it would be {in_words(each)} alone{more}."


def _is_highest(analysis: Analysis, count: Level | None, factor: str, level: Level) -> bool:
    """Whether no model at this level has a higher count."""
    tried = [own[COUNT] for own in analysis.record.factors.values() if own.get(factor) == level]
    return all(isinstance(n, int) and isinstance(count, int) and n <= count for n in tried)

"""A comparison's conclusion in words."""

from collections.abc import Mapping

from marglik.common.phrases import in_words, listed, named
from marglik.comparison.bayes_factor import percent, with_error
from marglik.comparison.family_conclusion import family_sentences, has_summed_counts
from marglik.comparison.reference import Reference, Row, conflict_reason, conflicts, is_on_trial
from marglik.comparison.results import Results, analysis_of
from marglik.comparison.verdicts import SHARE_OF_A_FACTOR, Check
from marglik.methods.evidence import Evidence, is_outside

# A brief conclusion only counts the models past this many, so that it fits a screen.
_MOST_NAMED = 4
_EFFECTS = {
    "choice": ", which changes the choice",
    "strength": ", which changes the strength of evidence",
    "neither": ", which leaves the strength of evidence as it is",
}


def conclusion(results: Results, is_brief: bool = False) -> list[str]:
    """Sentences: the outcome, the reasons against it, and how the closed forms fared.

    A brief one leaves out the built-in forms that lack a constant, if any other form is there.
    """
    if results.best is None:
        return ["No conclusion: every method failed on every model."]
    warned = ["Read the warnings before relying on this."] if results.warnings else []
    return [
        *family_sentences(analysis_of(results), _lead(results)),
        _outcome(results),
        *reasons(results),
        *_out_of_the_contest(results),
        *unchecked(results),
        *warned,
        *_closed_forms(results, is_brief),
        *_independence(results),
    ]


def _lead(results: Results) -> str:
    return "Provisionally, " if standing(results) != "ok" else ""


def _outcome(results: Results) -> str:
    best, *rest = analysis_of(results).ranking
    shares = results.probabilities
    if not rest:
        return f"Only {named(best)} has an evidence, so there is nothing to compare it with."
    if has_summed_counts(analysis_of(results)):  # the counts and factors have had their say
        return f"The most probable single model is {named(best)} ({percent(shares[best])})."
    factor = results.log_bayes_factor(best, rest[0])
    size = f"ln B = {with_error(factor)}"
    with_odds = len(set(analysis_of(results).record.prior_odds.values())) > 1
    if rest[0] in results.undecided:  # the probabilities are then no better known
        return f"It is undecided between {listed([best, rest[0]])}: {size}."
    if results.ties:
        tied = [f"{named(name)} ({percent(shares[name])})" for name in (best, *results.ties)]
        subject = "the data and prior odds" if with_odds else "the data"
        return f"It is a tie: {subject} do not decide between {in_words(tied)}; {size}."
    lead = _lead(results)
    if with_odds:
        pair = (best, rest[0]) if factor.value > 0 else (rest[0], best)
        return (
            f"{lead}{named(best)} is the most probable model under the prior odds given "
            f"({percent(shares[best])}). The data's own evidence for {named(pair[0])} over "
            f"{named(pair[1])} is {factor.wording}: "
            f"ln B = {with_error(results.log_bayes_factor(*pair))}."
        )
    return (
        f"{lead}{named(best)} is the most probable model ({percent(shares[best])}). The evidence "
        f"over {named(rest[0])} is {factor.wording}: {size}."
    )


def standing(results: Results) -> str:
    """The status of the comparison as a whole: ok, suspect or failed."""
    if results.best is None:
        return "failed"
    suspect = any(analysis_of(results).value(name).reason for name in _contenders(results))
    return "suspect" if suspect or results.undecided or results.warnings else "ok"


def _contenders(results: Results) -> list[str]:
    return [name for name in results if name not in analysis_of(results).negligible]


def _out_of_the_contest(results: Results) -> list[str]:
    """Why a doubt or a failure is not held against the outcome."""
    analysis, sentences = analysis_of(results), []
    for name, row in results.items():
        if name in analysis.negligible and _is_in_doubt(value := analysis.value(name), row):
            lack = "checked value" if value.methods else "usable evidence and is left out"
            sentences.append(
                f"{named(name)} has no {lack}, but cannot matter: even its highest ln L, "
                f"{analysis.record.summaries[name].ceiling:.1f}, is far below the best ln Z."
            )
    return sentences


def _is_in_doubt(value: Reference, row: Row) -> bool:
    sampled = [each.status for each in row.values() if each.kind == "sampled"]
    return bool(value.reason) or set(sampled) == {"failed"}


def reasons(results: Results) -> list[str]:
    """What is wrong with the values that the outcome rests on."""
    reasons, doubted = [], dict[str, list[str]]()
    for name in _contenders(results):
        value, row = analysis_of(results).value(name), analysis_of(results).record.rows[name]
        if not value.methods:
            reasons.append(
                f"{named(name)} has no usable evidence and is left out; it might be the best."
            )
        elif pairs := conflicts(row):
            advice = conflict_reason(row, *pairs[0]).advice
            reasons.append(f"For {named(name)}, {listed(pairs[0])} conflict. {advice}")
        elif value.reason:
            doubted.setdefault(value.reason, []).append(name)
    for reason, names in doubted.items():
        subject = "values for {} are" if len(names) > 1 else "value for {} is"
        reasons.append(f"The {subject.format(listed(names))} in doubt: {reason}.")
    if results.undecided:
        reasons.append(
            f"The errors are too large to rank {listed(results.undecided)} against "
            f"{named(str(results.best))}, so the probabilities may be far off. Sample for longer, "
            "with a larger budget if there is one."
        )
    return reasons


def unchecked(results: Results) -> list[str]:
    used = [(name, analysis_of(results).value(name)) for name in _contenders(results)]
    kinds = {results[name][method].kind for name, each in used for method in each.methods}
    sentence = "This rests on closed forms that no sampler has checked; add `importance`."
    if kinds - {"sampled", "exact"}:
        return [sentence]
    outside = {m: None for name, each in used for m in each.methods if is_outside(results[name][m])}
    return [f"This rests on {listed(outside)}; `importance` would check it."] if outside else []


def _closed_forms(results: Results, is_brief: bool) -> list[str]:
    tried = [pair for row in results.values() for pair in row.items() if is_on_trial(pair[1])]
    main = {method for method, each in tried if each.kind != "relative" or is_outside(each)}
    sentences = []
    for method in (each for each in results.methods if each in main or not (is_brief and main)):
        models = [n for n, row in results.items() if method in row and is_on_trial(row[method])]
        checks = {name: analysis_of(results).check(name, method) for name in models}
        agreeing, disagreeing = (
            [name for name in models if checks[name].verdict == verdict]
            for verdict in ("agrees", "disagrees")
        )
        parts = [f"agrees with sampling for {_some(agreeing, is_brief)}"] if agreeing else []
        if disagreeing:
            verb = "disagrees" if agreeing else "disagrees with sampling"
            effects = {checks[name].effect for name in disagreeing}
            worst = next((words for effect, words in _EFFECTS.items() if effect in effects), "")
            parts.append(f"{verb} for {_some(disagreeing, is_brief)}{worst}")
        if parts:
            sentences.append(f"{method} {', but '.join(parts)}{_same_choice(results, method)}.")
        sentences += _allowances(method, checks)
    return sentences


def _some(names: list[str], is_brief: bool) -> str:
    return f"{len(names)} models" if is_brief and len(names) > _MOST_NAMED else listed(names)


def _allowances(method: str, checks: Mapping[str, Check]) -> list[str]:
    """Where a verdict is owed to the allowance for a very strong Bayes factor."""
    widened = {name: abs(each.difference) for name, each in checks.items() if each.is_by_share}
    if not widened:
        return []
    return [
        f"For {listed(widened)}, {method} is off by {'up to ' * (len(widened) > 1)}"
        f"{max(widened.values()):.1f}, but is judged to {SHARE_OF_A_FACTOR:.0%} of a very strong "
        "ln B; a tolerance that you set would hold instead."
    ]


def mcmc_sampler(result: Evidence) -> str:
    """Return what gave the draws of an `mcmc` result: "guided", "nuts", "given", or "" if none."""
    # A file that holds no route names the sampler; in the first release there was only one.
    route = result.route or [result.details.get("sampler", "guided")]
    found = (each for each in ("guided", "nuts", "given") if {each, f"{each}-draws"} & {*route})
    return next(found, "")


def _independence(results: Results) -> list[str]:
    """Which sampler `mcmc` ran, since only NUTS shares nothing with the other methods."""
    ran: dict[str, dict[str, None]] = {"nuts": {}, "guided": {}}
    for name, row in results.items():
        for each in row.values():
            if each.method == "mcmc" and each.status != "failed":
                ran.get(mcmc_sampler(each), {})[name] = None
    sentences = [f"mcmc was by NUTS for {listed(ran['nuts'])}."] if ran["nuts"] else []
    if guided := [name for name in ran["guided"] if name not in ran["nuts"]]:
        sentences.append(
            f"For {listed(guided)}, mcmc was by the guided sampler, which shares parts with the "
            "other methods, so the check is less independent there."
        )
    return sentences


def _same_choice(results: Results, method: str) -> str:
    choice = results.choice(method)
    if len(results) < 2:
        return ""
    if choice == results.best:
        return "; it would have chosen the same model"
    return f"; it would have chosen {named(str(choice))}" + (
        ", one of the tied" if choice in results.ties else ""
    )

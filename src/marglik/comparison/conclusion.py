"""A comparison's conclusion in words."""

from marglik.comparison.reference import conflicts
from marglik.comparison.results import Results


def conclusion(results: Results) -> list[str]:
    """Sentences: the outcome, the doubts about it, and how the closed forms fared."""
    if results.best is None:
        return ["No conclusion: every method failed on every model."]
    warned = ["Read the warnings before relying on this."] if results.warnings else []
    return [
        _outcome(results),
        *doubts(results),
        *unchecked(results),
        *warned,
        *_closed_forms(results),
    ]


def listed(names: list[str]) -> str:
    return " and ".join([", ".join(names[:-1]), names[-1]] if len(names) > 1 else names)


def percent(share: float) -> str:
    return "over 99.9%" if share > 0.999 else f"{share:.1%}"


def _outcome(results: Results) -> str:
    best, *rest = results._ranking
    shares = results.probabilities
    if not rest:
        return f"Only {best} has an evidence, so there is nothing to compare it with."
    factor = results.log_bayes_factor(best, rest[0])
    size = f"ln B = {factor._size}"
    with_odds = len(set(results._record.prior_odds.values())) > 1
    if results.ties:
        tied = [f"{name} ({percent(shares[name])})" for name in (best, *results.ties)]
        subject = "the data and prior odds" if with_odds else "the data"
        return f"It is a tie: {subject} do not decide between {listed(tied)}; {size}."
    lead = "Provisionally, " if standing(results) != "ok" else ""
    if with_odds:
        favoured = best if factor.value > 0 else rest[0]
        return (
            f"{lead}{best} is the most probable model under the prior odds given "
            f"({percent(shares[best])}). Against {rest[0]}, {size}: the data's own evidence for "
            f"{favoured} is {factor.wording}."
        )
    return (
        f"{lead}{best} is the most probable model ({percent(shares[best])}). The evidence over "
        f"{rest[0]} is {factor.wording}: {size}."
    )


def standing(results: Results) -> str:
    """The status of the comparison as a whole: ok, suspect or failed."""
    if results.best is None:
        return "failed"
    doubted = any(results._value(name, None).doubt for name in results)
    return "suspect" if doubted or results.warnings else "ok"


def doubts(results: Results) -> list[str]:
    """What is wrong with the values that the outcome rests on."""
    doubts = []
    for name, row in results._record.rows.items():
        value = results._value(name, None)
        if not value.methods:
            doubts.append(f"{name} has no usable evidence and is left out; it might be the best.")
        elif pairs := conflicts(row):
            sampler = next(each for each in pairs[0] if row[each].kind == "sampled")
            advice = results[name][sampler].reasons[-1].rsplit(". ", 1)[-1]
            doubts.append(f"For {name}, {listed(list(pairs[0]))} conflict. {advice}")
        elif value.doubt:
            doubts.append(f"The value for {name} is in doubt: {value.doubt}.")
    return doubts


def unchecked(results: Results) -> list[str]:
    used = results._references.items()
    kinds = {results[name][method].kind for name, each in used for method in each.methods}
    sentence = "This rests on closed forms that no sampler has checked; add `importance`."
    return [sentence] if kinds - {"sampled", "exact"} else []


def _closed_forms(results: Results) -> list[str]:
    sentences = []
    for method in results.methods:
        models = [
            n for n, row in results.items() if method in row and row[method].kind != "sampled"
        ]
        verdicts = {name: results.verdict(name, method) for name in models}
        parts = [
            f"{words} for {listed(names)}"
            for verdict, words in (("agrees", "agrees with sampling"), ("disagrees", "disagrees"))
            if (names := [name for name in models if verdicts[name] == verdict])
        ]
        if not parts:
            continue
        if not parts[0].startswith("agrees"):
            parts[0] = parts[0].replace("disagrees", "disagrees with sampling", 1)
        sentences.append(f"{method} {', but '.join(parts)}{_same_choice(results, method)}.")
    return sentences


def _same_choice(results: Results, method: str) -> str:
    choice = results.choice(method)
    if len(results) < 2:
        return ""
    if choice == results.best:
        return "; it would have chosen the same model"
    return f"; it would have chosen {choice}" + (", one of the tied" * (choice in results.ties))

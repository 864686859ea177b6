"""A paper's methods paragraph, from the record of what ran."""

import re
from collections.abc import Iterable

from marglik.common.phrases import in_words, listed
from marglik.comparison.results import Results, analysis_of
from marglik.methods.evidence import Evidence, is_outside
from marglik.report.blocks import Passage
from marglik.report.references import REFERENCES, Reference
from marglik.report.sections import priors_table

_CITATION = re.compile(r"\x00(\w+)\x00")
_CLOSED_FORMS = {
    "exact": "the exact formula for a conjugate linear model",
    "linear": "the formula for a hierarchical linear regression (<linear>)",
    "laplace": "Laplace's approximation at the highest mode (<laplace>)",
    "integrated-laplace": "Laplace's approximation for the latent Gaussian effects, with the "
    "other parameters then integrated out (<inla>)",
    "quickbayes": "the quickBayes formula (<quickbayes>)",
    "quickbayes-1.0": "that formula as quickBayes 1.0 computes it (<quickbayes>)",
    "bic": "the Bayesian information criterion (<bic>)",
}
_CHAINS = {
    "nuts": "bridge sampling (<bridge>) of draws from PyMC's No-U-Turn sampler (<nuts>; <pymc>)",
    "guided": "bridge sampling (<bridge>) of draws from PyMC's No-U-Turn sampler (<nuts>; <pymc>) "
    "aided by independent Metropolis jumps",
    "given": "bridge sampling (<bridge>) of posterior draws that were supplied",
}
_NOISES = {
    "known": "Gaussian with the data's own errors",
    "counts": "Poisson",
    "scaled counts": "Poisson, on counts recovered from their scale",
}


def methods_text(results: Results) -> str:
    paragraph, cited = _paragraph(results)
    entries = "\n\n".join(each.bibtex for each in cited)
    references = "\n".join(map(str, cited))
    return f"{paragraph}\n\nReferences\n\n{references}\n\nBibTeX\n\n{entries}\n"


def methods_passages(results: Results) -> list[Passage]:
    paragraph, cited = _paragraph(results)
    text = Passage("Methods, for a paper", [paragraph], bulleted=False)
    return [text, Passage("References", [str(each) for each in cited])]


def _cite(text: str) -> str:
    """Marks in our own words, in a form that no user's name holds."""
    return re.sub(r"<(\w+)>", lambda mark: f"\0{mark[1]}\0", text)


def _paragraph(results: Results) -> tuple[str, list[Reference]]:
    text = " ".join([*_setting(results), *_methods(results), *_judging(results)])
    keys = [key for key in _CITATION.findall(text) if key in REFERENCES]
    text = _CITATION.sub(lambda mark: REFERENCES[mark[1]].short if mark[1] in keys else "", text)
    return text, sorted({REFERENCES[key] for key in keys}, key=str)


def _for(models: Iterable[str], results: Results) -> str:
    names = list(dict.fromkeys(models))
    return "" if len(names) == len(results) else f" for {listed(names)}"


def _setting(results: Results) -> list[str]:
    points = {fit.points for fit in results.fits.values()} - {None}
    data = f" of {points.pop():,} data points" if len(points) == 1 else ""
    what = f"the models {listed(results)}" if len(results) > 1 else f"the model {listed(results)}"
    sentences = [f"We computed the evidence (marginal likelihood) of {what}{data}"]
    sentences[0] += _cite(" with marglik (<marglik>).")
    noises = {fit.noise for fit in results.fits.values()}
    if len(noises) == 1 and (noise := _NOISES.get(noises.pop() or "")):
        sentences.append(f"The noise was {noise}.")
    priors = [
        f"{name} ~ {prior}" + ("" if models == "all" else f" (in {models})")
        for name, prior, models in priors_table(results).rows
    ]
    return sentences + [f"The priors were {'; '.join(priors)}."] * bool(priors)


def _methods(results: Results) -> list[str]:
    models_of: dict[str, list[str]] = {}
    doubted: dict[str, list[str]] = {}
    for name, row in results.items():
        for label, each in row.items():
            if each.status != "failed":
                models_of.setdefault(_how(each), []).append(name)
            if each.status != "ok":
                verb = "failed" if each.status == "failed" else "was marked as suspect"
                doubted.setdefault(f"{label} {verb}", []).append(name)
    ways = [how + _for(names, results) for how, names in models_of.items()]
    joined = "; by ".join(ways[:-1]) + "; and by " * (len(ways) > 1)
    sentences = [f"The evidence was found by {joined}{ways[-1]}."] if ways else []
    if doubts := [f"{what} for {listed(names)}" for what, names in doubted.items()]:
        sentences.append(f"By the methods' own diagnostics, {'; '.join(doubts)}.")
    return sentences


def _how(result: Evidence) -> str:
    settings, details = result.settings, result.details
    if is_outside(result):
        return f"our own estimator, {result.method}"
    if result.method == "importance":
        text = (
            f"adaptive importance sampling to a target error of {settings['target_error']:g}, "
            "checked by the Pareto shape of its weights (<pareto>)"
        )
    elif result.method == "nested":
        points = details.get("nlive", settings["nlive"])
        sample = settings["sample"]
        moves = "marglik's own proposals" if sample == "batched" else f"its {sample} sampler"
        text = (
            f"nested sampling (<nested>) in dynesty (<dynesty>), with {moves}, {points:g} live "
            f"points and dlogz = {settings['dlogz']:g}"
        )
    elif result.method == "mcmc":
        text = _CHAINS.get(details.get("sampler", "guided"), _CHAINS["guided"])
        for draws in list(result.draws.values())[:1]:
            text += f", in {draws.shape[0]} chains of {draws.shape[1]:,} draws"
    elif result.method == "smc":
        text = (
            f"sequential Monte Carlo (<smc>) in PyMC (<pymc>), with marglik's own moves and "
            f"{settings['chains']} chains of {settings['draws']} particles"
        )
    else:
        text = _CLOSED_FORMS.get(result.method, result.method)
        text += ", with the Gauss-Newton Hessian" * (settings.get("hessian") == "jtj")
    return _cite(text)


def _judging(results: Results) -> list[str]:
    record, analysis = analysis_of(results).record, analysis_of(results)
    every = [each for row in results.values() for each in row.values()]
    sources = dict.fromkeys(method for name in results for method in analysis.value(name).methods)
    sentences = []
    if budgets := {each.settings.get("budget") or 0 for each in every} - {0}:
        sentences.append(f"Each run was limited to {max(budgets):,} calls of the likelihood.")
    if {"sampled"} < {each.kind for each in every if each.status != "failed"}:
        sentences.append(
            f"Other values were checked against the sampled ones to {record.tolerance:g} in ln Z."
        )
    if sources and len(results) > 1:
        odds = [f"{weight:g}" for weight in record.prior_odds.values()]
        weights = "equal prior odds" if len(set(odds)) == 1 else f"prior odds of {':'.join(odds)}"
        sentences.append(
            f"Bayes factors and model probabilities rest on {in_words(sources)}, with {weights}, "
            + _cite("and are worded on a standard scale (<factors>).")
        )
    if results.loo:
        sentences.append(_cite("Prediction was scored by leave-one-out cross-validation (<loo>)."))
    versions = ", ".join(f"{name} {each}" for name, each in every[0].versions.items())
    return [*sentences, f"The seed was {results.seed}, and the versions {versions}."]

"""A paper's methods paragraph, from the record of what ran."""

import re
from collections.abc import Iterable

from marglik.common.phrases import in_words, listed
from marglik.comparison.conclusion import mcmc_sampler
from marglik.comparison.factors import factor_names, weights_by_count
from marglik.comparison.results import Results, analysis_of
from marglik.comparison.verdicts import SHARE_OF_A_FACTOR
from marglik.methods.evidence import Evidence, is_outside
from marglik.model.declarations.labels import COUNT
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
_BY_GROUPS = (
    "adaptive Gauss-Hermite quadrature over each group's effects (<hermite>), with the other "
    "parameters then integrated out "
)
#: How those others are integrated, by the step that does it.
_BESIDE_GROUPS = {
    "quadrature": "by quadrature",
    "scale-quadrature": "by quadrature over the scales and Laplace's approximation (<inla>)",
    "pair-quadrature": "by Laplace's approximation (<laplace>), corrected pair by pair",
    "laplace": "by Laplace's approximation (<laplace>)",
}
_NUTS = "bridge sampling (<bridge>) of draws from PyMC's No-U-Turn sampler (<nuts>; <pymc>)"
#: For each method, the words for those steps of a route that it may or may not take.
_STEPS = {
    "importance": {
        "modes-proposal": "Student-t distributions at the posterior's modes",
        "quadrature-proposal": "a Student-t mixture fitted to a quadrature of the hyperparameters",
        "lattice-proposal": "Student-t distributions fitted to the hyperparameters' posterior",
        "regression-proposal": "the mode's Gaussian, corrected by regression on the log weights",
        "adaptive-proposal": "adaptively fitted Student-t mixtures",
    },
    "nested": {
        "ellipsoid-rejection": "rejection from dynesty's bounding ellipsoids",
        "batched-walks": "marglik's own Metropolis proposals",
        **{
            f"dynesty-{each}": f"its {each} sampler"
            for each in ("unif", "rwalk", "rslice", "slice")
        },
    },
}
_SHORTCUTS = {
    "effects-integrated": "the latent effects integrated out",
    "group-quadrature": "each group's by adaptive Gauss-Hermite quadrature (<hermite>)",
    "effects-drawn": "their approximation corrected by importance draws",
    "parts-drawn": "each data set's own parameters drawn at each value of the shared ones",
    "conditional-amplitudes": "linear parameters drawn from their conditional distribution",
    "non-centring": "the hierarchy non-centred",
}
_NOISES = {
    "known": "Gaussian with the data's own errors",
    "autoregressive": "Gaussian and autoregressive, with the data's own errors",
    "counts": "Poisson",
    "overdispersed counts": "negative binomial",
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
    for factor in factor_names(results.factors):
        levels = dict.fromkeys(
            str(own[factor]) for own in results.factors.values() if factor in own
        )
        if factor != COUNT and len(levels) > 1:
            sentences.append(f"The levels of {factor} were {listed(levels)}.")
    sentences += _ties(results)
    priors = [
        f"{name} ~ {prior}" + ("" if models == "all" else f" (in {models})")
        for name, prior, models in priors_table(results).rows
    ]
    return sentences + [f"The priors were {'; '.join(priors)}."] * bool(priors)


def _ties(results: Results) -> list[str]:
    """A sentence for each joint model whose data sets have anything in common."""
    sentences = []
    for name, summary in analysis_of(results).record.summaries.items():
        if (joint := summary.joint) and (
            shared := [e for e in joint.shared if e in summary.priors]
        ):
            laws = "".join(f", with {each.quantity} = {each.formula}" for each in joint.laws)
            sets = f"the {len(joint.data_sets)} data sets"
            sentences.append(f"In {listed([name])}, {sets} shared {in_words(shared)}{laws}.")
    return sentences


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
    """The method as it ran. Where a saved result holds no route, it claims no step."""
    if is_outside(result):
        return f"our own estimator, {result.method}"
    route = _last_attempt(result.route)
    if "likelihood" in route:
        return "the likelihood itself, as there was no free parameter"
    if "prior-average" in route and result.method != "mcmc":
        return "the mean likelihood of draws from the prior, as it takes only a few values"
    if result.kind != "sampled" and "group-quadrature" in route:
        return _cite(_BY_GROUPS + "".join(_BESIDE_GROUPS.get(step, "") for step in route))
    if result.kind != "sampled":
        text = _CLOSED_FORMS.get(result.method, result.method)
        text += ", with the Gauss-Newton Hessian" * (result.settings.get("hessian") == "jtj")
        if "effects-integrated" in route:
            text += " by quadrature" if "quadrature" in route else " by that approximation again"
        return _cite(text)
    shortcuts = [words for step, words in _SHORTCUTS.items() if step in route]
    return _cite(_sampler(result, route) + (f", with {in_words(shortcuts)}" if shortcuts else ""))


def _last_attempt(route: tuple[str, ...]) -> tuple[str, ...]:
    """The steps that gave the value: those after the last fallback that started afresh."""
    starts = [at for at, step in enumerate(route) if step == "guided" or step.startswith("without")]
    return route[max(starts, default=0) :]


def _sampler(result: Evidence, route: tuple[str, ...]) -> str:
    settings, details, words = result.settings, result.details, _STEPS.get(result.method, {})
    taken = [words[step] for step in route if step in words]
    if result.method == "importance":
        return (
            f"importance sampling{f' from {taken[-1]}' if taken else ''}, to a target error of "
            f"{settings['target_error']:g}, checked by the Pareto shape of its weights (<pareto>)"
        )
    if result.method == "nested":
        moves = f" and new points by {' and then '.join(taken)}" if taken else ""
        return (
            "nested sampling (<nested>) in dynesty (<dynesty>), with "
            f"{details.get('nlive', settings['nlive']):g} live points, dlogz = "
            f"{settings['dlogz']:g}{moves}"
        )
    if result.method == "smc":
        particles = f" of {details['particles']:,.0f} particles" if "particles" in details else ""
        return (
            "sequential Monte Carlo (<smc>) in PyMC (<pymc>), with marglik's own moves and "
            f"{settings['chains']} chains{particles}"
        )
    if result.method != "mcmc":
        return result.method
    text = _NUTS
    if (sampler := mcmc_sampler(result)) == "given":
        text = "bridge sampling (<bridge>) of posterior draws that were supplied"
    elif sampler == "guided":
        text += " started from tempered draws"
        text += " and aided by independence Metropolis steps" * bool(settings.get("jumps", 1))
    for draws in list(result.draws.values())[:1]:
        text += f", in {draws.shape[0]} chains of {draws.shape[1]:,} draws"
    return text


def _judging(results: Results) -> list[str]:
    record, analysis = analysis_of(results).record, analysis_of(results)
    every = [each for row in results.values() for each in row.values()]
    sources = dict.fromkeys(method for name in results for method in analysis.value(name).methods)
    sentences = []
    if budgets := {each.settings.get("budget") or 0 for each in every} - {0}:
        sentences.append(f"Each run was limited to {max(budgets):,} calls of the likelihood.")
    if {"sampled"} < {each.kind for each in every if each.status != "failed"}:
        sentences.append(
            f"Other values were checked against the sampled ones to {analysis.tolerance:g} in ln Z."
        )
        if any(analysis.check(name, m).is_by_share for name, row in results.items() for m in row):
            sentences.append(f"A very strong ln B was allowed {SHARE_OF_A_FACTOR:.0%} of its size.")
        failing = {
            method: None
            for name, row in results.items()
            for method, each in row.items()
            if each.kind != "sampled" and analysis.check(name, method).verdict == "disagrees"
        }
        if failing:
            sentences.append(f"On some model, {in_words(failing)} failed that check.")
    if sources and len(results) > 1:
        odds = [f"{weight:g}" for weight in record.prior_odds.values()]
        weights = "equal prior odds" if len(set(odds)) == 1 else f"prior odds of {':'.join(odds)}"
        if record.prior_odds == weights_by_count(record.factors):
            weights = "equal prior weight for each count, shared equally among its models"
        sentences.append(
            f"Bayes factors and model probabilities rest on {in_words(sources)}, with {weights}, "
            + _cite("and are worded on a standard scale (<factors>).")
        )
    if results.loo:
        sentences.append(_cite("Prediction was scored by leave-one-out cross-validation (<loo>)."))
    versions = ", ".join(f"{name} {each}" for name, each in every[0].versions.items())
    return [*sentences, f"The seed was {results.seed}, and the versions {versions}."]

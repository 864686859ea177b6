"""nautilus and plain dynesty as outside methods, beside ours, through `validate`."""

import re
import warnings

import marglik as ml
from validation.pages import machine, publish

#: Two of each kind. "only the sum, 5-d" is left out, as nautilus and dynesty each took minutes.
PROBLEMS = (
    *("coin", "line, unknown noise", "truth on a bound", "corner, 6-d", "two modes", "eggbox"),
    *("banana", "ridge", "ten dimensions", "spike on a slab"),
    *("decay, absent", "two peaks, one there", "eight schools", "hierarchical, funnel"),
)
#: Each is about two minutes' work. A run that needs more is suspect.
MOST_NAUTILUS_CALLS, MOST_DYNESTY_CALLS = 60_000, 1_000_000


def nautilus(model, rng, live=500, networks=4):
    from nautilus import Sampler

    flat = model.flat()
    size = len(flat.names)
    sampler = Sampler(
        lambda cube: flat.prior_transform(cube[:, :size]),
        flat.log_likelihood,
        n_dim=max(size, 2),  # it needs two
        n_live=live,
        n_networks=networks,
        vectorized=True,
        seed=rng.integers(2**31),
    )
    has_finished = sampler.run(discard_exploration=True, n_like_max=MOST_NAUTILUS_CALLS)
    reasons = () if has_finished else ("It was stopped at its limit.",)
    return ml.Evidence(sampler.log_z, sampler.n_eff**-0.5, reasons)


def dynesty(model, rng):
    from dynesty import NestedSampler

    flat = model.flat()
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        sampler = NestedSampler(
            flat.log_likelihood, flat.prior_transform, len(flat.names), rstate=rng
        )
        sampler.run_nested(print_progress=False, maxcall=MOST_DYNESTY_CALLS)
    reasons = () if sampler.ncall < MOST_DYNESTY_CALLS else ("It was stopped at its limit.",)
    return ml.Evidence(sampler.results.logz[-1], sampler.results.logzerr[-1], reasons)


def main():
    outside = [ml.methods.Custom(each, kind="sampled") for each in (nautilus, dynesty)]
    study = ml.validate(
        ["laplace", "importance", "nested", "mcmc", *outside], PROBLEMS, progress=True
    )
    overall = (
        study.to_markdown().partition("All problems")[2].replace("#", "").replace("Findings", "")
    )
    overall = re.sub(r"\n\s*\n", "\n\n", overall)
    listed = "; ".join(PROBLEMS)
    publish(
        "own-methods.md",
        "outside",
        f"One run on each of: {listed}. {machine()}.\n\n{overall.strip()}",
    )
    return any(run["wrong"] for run in study.runs if run["method"] not in ("nautilus", "dynesty"))

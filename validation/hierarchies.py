"""PyMC models of real size: those that people write, and fresh random hierarchies."""

import sys
from functools import partial

import marglik as ml
from validation.generated import hierarchies
from validation.known_answers import Run, is_wrong
from validation.pages import in_parallel, machine, markdown, publish
from validation.problems import faults
from validation.problems import pymc_cases as cases

METHODS = ("integrated-laplace", "laplace", "importance", "nested", "mcmc")
QUICK = ("integrated-laplace", "importance", "mcmc")
#: The error of the truths, which come from Sobol points.
SLACK = 0.02
#: Raise this after any change that these problems prompted, so that they are fresh again.
FIRST_SEED, COUNT = 1000, 40
NAMED = {
    "crossed, 1,004 parameters": partial(cases.crossed, 700, 300),
    "crossed, 304": cases.crossed,
    "radon, 89": cases.radon,
    "radon, 89, centred": partial(cases.radon, centred=1),
    "radon, 175": partial(cases.radon, slopes=1),
    "radon, 175, centred": partial(cases.radon, slopes=1, centred=1),
    "eight schools": cases.schools,
    "eight schools, centred": partial(cases.schools, centred=1),
    "HSGP": partial(cases.gp, "hsgp"),
    "volatility, 201": cases.volatility,
    "Poisson mixed model, 42": hierarchies.mixed,
    "binomial mixed model, 42, centred": partial(hierarchies.mixed, 5, centred=True),
    "Gamma(0.001, 0.001) precisions": cases.bugs_priors,
    "horseshoe, 21": cases.horseshoe,
    "logistic, 20,000 rows": cases.logistic,
    "smoothing by scan": partial(cases.autoregression, scan=1),
    "two Gaussians as a Potential": cases.two_gaussians,
    "a slope of either sign": cases.stuck_chains,
    "discrete change point": cases.change_point,
    "ordinal regression": cases.ordinal,
    "ordered and positive": cases.ordered_positive,
    "one-sided prior": cases.one_sided,
    "pymc.dims": cases.named_dims,
    "200 Poisson rates, by `Model`": partial(faults.many_parameters, 200),
}


def run(name, built, methods):
    model, truth, *_ = built
    truth = truth() if callable(truth) else truth
    if not isinstance(model, ml.Model):
        model = ml.from_pymc(model, potentials="likelihood")
    results = dict(ml.compare({name: model}, methods=methods, seed=1, workers=1)[name])
    if "importance" not in results:
        results["importance"] = ml.evidence(model, "importance", seed=len(name))
    found = {}
    for method, result in results.items():
        miss, sampler = result.log_z - truth, result.details.get("sampler")
        wrong = is_wrong(result, miss, SLACK)
        found[method] = Run(miss, result.error, result.status, result.cost.seconds, wrong, sampler)
    print(name, *(f"{k} {v}" for k, v in found.items()), sep=" | ", file=sys.stderr, flush=True)
    return name, truth, found


def named(name):
    return run(name, NAMED[name](), None)


def fresh(seed):
    return run(str(seed), hierarchies.draw(seed), QUICK)


def summary(rows):
    lines = []
    for method in QUICK:
        runs = [found[method] for _, _, found in rows]
        ok = [each for each in runs if each.status == "ok"]
        seconds, worst = sorted(each.seconds for each in runs), max(abs(each.miss) for each in ok)
        counts = len(ok), len(runs) - len(ok), sum(each.wrong for each in runs)
        lines.append([f"`{method}`", *counts, f"{worst:.2f}", f"{seconds[len(runs) // 2]:.2g}"])
    header = ["method", "ok", "suspect or failed", "ok but wrong", "largest miss when ok"]
    return f"{len(rows)} problems.\n\n{markdown([*header, 'median seconds'], lines)}"


def main():
    rows = list(in_parallel(named, NAMED))
    cells = [[n, f"{truth:.3f}", *(found.get(m, "") for m in METHODS)] for n, truth, found in rows]
    table = markdown(["model", "ln Z", *METHODS], cells)
    publish("known-answers.md", "pymc", f"{machine()}.\n\n{table}")
    drawn = list(in_parallel(fresh, range(FIRST_SEED, FIRST_SEED + COUNT)))
    publish("validation.md", "hierarchies", summary(drawn))
    return any(each.wrong for _, _, found in rows + drawn for each in found.values())

"""PyMC models of real size, beside nutpie and L-BFGS. As a module, it runs one contender."""

import json
import resource
import sys
import tempfile
import time
from functools import partial

import numpy as np
from scipy import optimize, special

import marglik as ml
from marglik.known_answers import hierarchies as cases
from marglik.known_answers import likelihoods, pymc_models
from marglik.model.declarations.model import target_of
from validation.bench.speed import beside_peers, contend, peer_row
from validation.pages import publish

MODELS = {
    "radon": cases.radon,
    "1,004 parameters": partial(cases.crossed, 700, 300),
    "20,000 rows": pymc_models.logistic,
}
PAIR = "integrated-laplace, importance"
#: For many rows: our contender and its label, then the peer's.
ROWS = (
    ("laplace", "`from_pymc` and `laplace`", "compiling", "L-BFGS on PyMC's compiled gradient"),
    ("imported", "`laplace` alone", "the imported gradient", "L-BFGS on the imported gradient"),
    ("imported", "`laplace` alone", "NumPy", "L-BFGS, all written out in NumPy"),
)


def ours(methods, model):
    model = model if isinstance(model, ml.Model) else ml.from_pymc(model)
    for method in methods.split(", "):
        result = ml.evidence(model, method, seed=1)
        if result.reasons:
            raise SystemExit(f"Not a checked answer: {result}")


def nutpie(model):
    import nutpie

    nutpie.sample(nutpie.compile_pymc_model(model), chains=4, cores=1, seed=1, progress_bar=False)


def by_hand(density, size):
    """L-BFGS from one start, and a Hessian by central differences of the gradient."""
    mode = optimize.minimize(
        lambda b: tuple(-each for each in density(b)), np.zeros(size), jac=True, method="L-BFGS-B"
    ).x
    np.linalg.slogdet([density(mode - h)[1] - density(mode + h)[1] for h in 1e-5 * np.eye(size)])


def compiling(model):
    function = model.logp_dlogp_function(ravel_inputs=True)
    function.set_extra_values({})
    by_hand(function, sum(each.size for each in model.initial_point().values()))


def in_numpy(model):
    """The logistic regression with its gradient and Hessian written out."""
    x, y = model["X"].get_value(), model.rvs_to_values[model["y"]].eval()

    def cost(b):
        eta = x @ b
        value = np.logaddexp(0, eta).sum() - y @ eta + b @ b / 12.5
        return value, (special.expit(eta) - y) @ x + b / 6.25

    def run():
        b = optimize.minimize(cost, np.zeros(x.shape[1]), jac=True, method="L-BFGS-B").x
        p = special.expit(x @ b)
        np.linalg.slogdet((x.T * (p * (1 - p))) @ x + np.eye(len(b)) / 6.25)

    return run


def prepare(name, problem):
    """Imports do not count, for us or for any peer. Everything after building the model does."""
    ours(PAIR, cases.schools()[0])
    if problem == "200 rates":
        return partial(ours, name, likelihoods.many_parameters(200)[0])
    model = MODELS[problem]()[0]
    if name == "NumPy":
        return in_numpy(model)
    if name == "imported":
        return partial(ours, "laplace", ml.from_pymc(model))
    if name == "the imported gradient":
        target = target_of(ml.from_pymc(model))
        return partial(by_hand, target.gradient, len(target.parameters))
    peer = {"nutpie": nutpie, "compiling": compiling}.get(name)
    return partial(peer or partial(ours, name), model)


def main():
    def measure(name, problem, cache):
        return contend(name, problem, 0, cache, module=__name__)

    rows, memory = [], []
    with tempfile.TemporaryDirectory() as cache:
        measure("nutpie", "20,000 rows", cache)  # a user's cache is warm, but not with this model
        for problem in ("radon", "1,004 parameters"):
            peer = measure("nutpie", problem, cache)[0]
            for name in (PAIR, "mcmc"):
                seconds, megabytes = measure(name, problem, cache)
                label = " and ".join(f"`{each}`" for each in name.split(", "))
                rows.append(peer_row(f"{label}, {problem}", seconds, "nutpie", peer))
                memory.append(megabytes)
        measure("compiling", "radon", cache)
        for name, label, peer, peer_label in ROWS:
            seconds, peers = (measure(each, "20,000 rows", cache)[0] for each in (name, peer))
            rows.append(peer_row(f"{label}, 20,000 rows", seconds, peer_label, peers))
        rates = [measure(name, "200 rates", cache)[0] for name in ("importance", "mcmc")]
    text = (
        f"{beside_peers(rows)}\n\nThe most memory that any of ours took is "
        f"{max(memory):.0f} MB. On 200 Poisson rates declared with `Model`, `importance` takes "
        f"{rates[0]:.1f} s and `mcmc` {rates[1]:.1f} s."
    )
    publish("benchmarks.md", "large", text)


if __name__ == "__main__":
    run = prepare(*sys.argv[1:3])
    began = time.perf_counter()
    run()
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024
    print("\n" + json.dumps([time.perf_counter() - began, peak]))

"""A seeded run on every route, against which a change to the engines is checked.

``python -m validation.routes record FILE`` stores the results, and ``compare FILE`` lists those
that differ from them. Record before a change and compare after it, on one machine: the last digits
depend on the processor. A move or a rename must change none.
"""

import json
import sys
from pathlib import Path

import numpy as np

import marglik as ml
from marglik.known_answers import integrals, pymc_models
from marglik.methods import Importance, Laplace, Mcmc, Nested, Smc
from marglik.model.curve.compact import forget
from validation.pages import in_parallel
from validation.pharmacokinetics import pharmacokinetics


def long_decays():
    x = np.linspace(0.05, 10, 400)
    data = integrals.simulated(x, 0.5 * np.exp(-0.4 * x) + 0.4 * np.exp(-3 * x), 0.01, 0)
    return ml.curves.exponential(ml.Uniform(0, 1), ml.Uniform(0.01, 20)).repeat(2).given(data)


def regression(build):
    x = np.linspace(0, 1, 10)
    return build(ml.bases.polynomial(x, 1), integrals.simulated(x, x, 0.2, 0))


def many_corners():
    """Too many parameters to scan, and too far from a Gaussian for a regression to correct."""
    return ml.Model(lambda a: -20 * np.sum(a, axis=0), a=ml.Uniform(-0.02, 1, shape=24))


#: The models that are not among `ml.problems`.
MODELS = {
    "long decays": long_decays,
    "one point at a time": lambda: pharmacokinetics()[0],
    "many rows": lambda: ml.from_pymc(pymc_models.logistic(6000, 4)[0]),
    "many corners": many_corners,
    "regression": lambda: regression(ml.LinearModel),
    "conjugate": lambda: regression(
        lambda *given: ml.ConjugateModel(*given, mean=[0, 0], cov=[4, 9])
    ),
}


def given(name):
    return lambda: Mcmc(posterior=ml.evidence(model_of(name), "importance", seed=2))


#: A model, a method and a budget. A method that needs work is given as a function.
CASES = [
    *((name, "laplace", None) for name in ("two modes", "mixture of 3", "3 peaks", "sinusoid")),
    *((name, "laplace", None) for name in ("narrow line", "3 peaks, counts", "long decays")),
    *((name, "laplace", None) for name in ("50 Poisson rates", "many rows", "decay, saturated")),
    ("decay", Laplace(hessian="jtj"), None),
    ("one point at a time", "laplace", 1000),
    ("decay", "laplace", 1000),
    ("eight schools", "laplace", 30_000),
    *(("long decays", method, None) for method in ("quickbayes", "quickbayes-1.0", "bic")),
    ("regression", "linear", None),
    ("conjugate", "exact", None),
    *((name, "integrated-laplace", None) for name in ("eight schools", "horseshoe, 21")),
    *((name, "integrated-laplace", None) for name in ("volatility, 201", "crossed, 304")),
    *((name, "importance", None) for name in ("decay", "two peaks, one there", "banana")),
    *((name, "importance", None) for name in ("3 peaks", "decay, counts", "long decays")),
    *((name, "importance", None) for name in ("50 Poisson rates", "many corners", "many rows")),
    *((name, "importance", None) for name in ("eight schools", "horseshoe, 21", "sleep, effect")),
    *((name, "importance", None) for name in ("one-sided prior", "decay, saturated")),
    ("one point at a time", "importance", None),
    ("one point at a time", "importance", 4000),
    ("decay", Importance(conditional=False), None),
    *((name, "nested", None) for name in ("decay", "constant", "top hat, 0.1%", "eight schools")),
    ("3 peaks", Nested(nlive=60), None),
    ("horseshoe, 21", Nested(nlive=100), None),
    ("one point at a time", "nested", None),
    ("one point at a time", "nested", 6000),
    ("decay", Nested(sample="rwalk", nlive=50), None),
    *((name, "mcmc", None) for name in ("decay", "one-sided prior", "two peaks, one there")),
    *((name, "mcmc", None) for name in ("eight schools, centred", "50 Poisson rates")),
    ("two modes", "mcmc", None),
    ("coin", Mcmc(sampler="guided"), None),
    ("coin", Mcmc(sampler="guided", jumps=0), None),
    ("decay", Mcmc(traced=True), None),
    ("coin", "mcmc", 8000),
    *((name, given(name), None) for name in ("two peaks", "one-sided prior")),
    *((name, Smc(draws=200), None) for name in ("decay", "constant")),
]


def model_of(name):
    return MODELS[name]() if name in MODELS else ml.problems[name].model()


def run(index):
    name, method, budget = CASES[index]
    forget()  # a reduced basis from an earlier case would save this one calls
    method = method() if callable(method) else method
    result = ml.evidence(model_of(name), method, seed=1, budget=budget)
    found = [repr(result.log_z), repr(result.error), result.status, result.cost.evaluations]
    return f"{index}. {name}: {result.method}", found, result.route


def main(action, path, *words):
    """`words` keep only the cases whose model or method holds one of them."""
    chosen = [at for at, case in enumerate(CASES) if any(w in str(case) for w in words or [""])]
    recorded = json.loads(Path(path).read_text()) if action == "compare" else {}
    changed = 0
    for title, found, route in in_parallel(run, chosen):
        if action == "record":
            recorded[title] = found
            print(title, *found, " > ".join(route), flush=True)
        elif found != recorded[title]:
            changed += 1
            print(f"{title}\n    was {recorded[title]}\n    now {found}", flush=True)
    if action == "record":
        Path(path).write_text(json.dumps(recorded, indent=1))
    print(f"{changed} of {len(chosen)} differ.")
    return bool(changed)


if __name__ == "__main__":
    from validation import routes  # by name, so that workers can import `run`

    sys.exit(routes.main(*sys.argv[1:]))

"""Fresh random hierarchies in PyMC."""

from functools import partial

import marglik as ml
from validation.generated import hierarchies, mixed_models
from validation.known_answers import summary
from validation.pages import in_parallel, publish

METHODS = ("integrated-laplace", "importance", "mcmc")
#: The error of the truths, which come from Sobol points. A mixed model has up to 12 skewed
#: dimensions for them.
ERROR, MIXED_ERROR = 0.02, 0.1
#: Raise this after any change that these problems prompted, so that they are fresh again.
FIRST_SEED, COUNT, MIXED = 1000, 60, 20


def is_mixed(seed):
    """The last problems are mixed and item-response models."""
    return seed >= FIRST_SEED + COUNT - MIXED


def draw(seed):
    return (mixed_models if is_mixed(seed) else hierarchies).draw(seed)


def truth(seed):
    return draw(seed)[1]()


def model(seed):
    return ml.from_pymc(draw(seed)[0])


def main():
    seeds = range(FIRST_SEED, FIRST_SEED + COUNT)
    pairs = zip(seeds, in_parallel(truth, seeds), strict=True)
    problems = {
        f"seed {n}": ml.Problem(partial(model, n), log_z, MIXED_ERROR if is_mixed(n) else ERROR)
        for n, log_z in pairs
    }
    runs = ml.validate(METHODS, problems, progress=True).runs
    publish("validation.md", "hierarchies", f"{COUNT} problems.\n\n{summary(runs, METHODS)}")
    return any(run["wrong"] for run in runs)

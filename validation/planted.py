"""A check of the checks: an error of 1 in each part that the methods share, in turn.

The default comparison must then be right, or say that it is not.
"""

from unittest.mock import patch

import marglik as ml
from marglik.comparison.scoring import is_wrong
from marglik.model.batched import Batched
from marglik.model.curve.curves import Curves
from marglik.model.parameters import Parameters
from marglik.pymc_bridge.density import Density
from marglik.sampling.proposals.student_t_mixture import Mixture
from marglik.spaces.conditional import Conditional
from marglik.spaces.ordering import Ordering
from validation.pages import in_parallel, markdown, publish

#: On the first NUTS mixes. The second has a line too many, so `mcmc` shares every part.
MODELS = ("two peaks", "two peaks, one there")
IMPORTED = ("radiata x, PyMC", "eight schools")


def _plus_one(owner, name):
    original = getattr(owner, name)
    return patch.object(owner, name, lambda *arguments: original(*arguments) + 1)


def _ordering_constant():
    original = Ordering.log_copies.fget
    return patch.object(Ordering, "log_copies", property(lambda o: original(o) + len(o.rules)))


def _prior_transform():
    original = Parameters.from_probits
    return patch.object(Parameters, "from_probits", lambda self, scores: original(self, scores + 1))


def _imported_density():
    original = Density.densities

    def densities(self, values):
        priors, likelihood = original(self, values)
        return priors, likelihood + 1

    return patch.object(Density, "densities", densities)


PLANTS = {
    "conditional amplitudes": lambda: _plus_one(Conditional, "draw"),
    "ordering constant": _ordering_constant,
    "mixture density": lambda: _plus_one(Mixture, "log_density"),
    "prior transform": _prior_transform,
    "noise constant": lambda: _plus_one(Curves, "rescale"),
    "batched evaluation": lambda: _plus_one(Batched, "_broadcast"),
    "imported density": _imported_density,
}
CASES = [
    (plant, name) for plant in PLANTS for name in (IMPORTED if "imported" in plant else MODELS)
]


def compared(plant, name, methods=None):
    """The model is declared first, so that the checks made at its declaration do not help."""
    model = ml.problems[name].model()
    with PLANTS[plant]():
        return ml.compare({name: model}, methods=methods, seed=1, workers=1)


def outcome(result, truth):
    if result.status != "ok":
        return result.status
    return "**wrong**" if is_wrong("ok", result.log_z - truth, result.error, 0.0) else "right"


def run(case):
    (plant, name), truth = case, ml.problems[case[1]].log_z
    result = compared(plant, name)
    cells = [outcome(result[name][method], truth) for method in ("laplace", "nested", "mcmc")]
    # With no result that is ok but wrong, an ok comparison can rest only on right ones.
    return [plant, name, *cells, result[name]["mcmc"].details["sampler"], result.status]


def main():
    rows = list(in_parallel(run, CASES))
    header = ["planted in", "model", "`laplace`", "`nested`", "`mcmc`", "sampler", "comparison"]
    publish("validation.md", "planted", markdown(header, rows))
    return any("**wrong**" in row for row in rows)

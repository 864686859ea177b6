"""The same parts declared three ways: as curves, as one log likelihood, and in PyMC."""

from functools import reduce
from operator import add

import numpy as np
from scipy.special import gammaln

import marglik as ml
from validation.changed.parts import LOG_2PI


def _prior(family, *arguments):
    if isinstance(arguments[-1], list):
        return getattr(ml, family)(*arguments[:-1], shape=arguments[-1][0])
    return getattr(ml, family)(*arguments)


def as_curves(parts, order):
    """`order` returns a list in the order in which its items are to be declared."""

    def declared(part):
        def line(term, names):
            priors = {name: _prior(*part.priors[name]) for name in order(names)}
            return ml.Curve(lambda x, **values: term(np, x, *map(values.get, names)), **priors)

        curve = reduce(add, (line(*each) for each in order(part.terms)))
        data = ml.Data(part.x, part.y, part.sigma)
        return curve.given(data) if part.sigma else curve.given(data, ml.noise.Poisson())

    models = {f"part{at}": declared(part) for at, part in order(list(enumerate(parts)))}
    return ml.joint(models) if len(models) > 1 else models["part0"]


def as_function(parts, order):
    def log_likelihood(**values):
        total = 0.0
        for at, part in enumerate(parts):
            own = {name: np.asarray(values[f"part{at}_{name}"]) for name in part.priors}
            if part.density:
                total = total + part.density(np, *own.values())
                continue
            # Each value gets an axis for the points, unless it is one vector.
            own = {k: v if v.ndim == (k == "values") == 1 else v[..., None] for k, v in own.items()}
            mean = sum(term(np, part.x, *map(own.get, names)) for term, names in part.terms)
            if part.sigma:
                terms = -0.5 * (((part.y - mean) / part.sigma) ** 2 + LOG_2PI) - np.log(part.sigma)
            else:
                terms = part.y * np.log(mean) - mean - gammaln(part.y + 1)
            total = total + terms.sum(axis=-1)
        return total

    priors = [
        (f"part{at}_{name}", _prior(*prior))
        for at, part in enumerate(parts)
        for name, prior in part.priors.items()
    ]
    return ml.Model(log_likelihood, **dict(order(priors)))


def as_pymc(parts, order):
    import pymc as pm
    import pytensor.tensor as pt

    def variable(name, family, *arguments):
        *arguments, shape = arguments if isinstance(arguments[-1], list) else (*arguments, ())
        return getattr(pm, family)(name, *map(np.float64, arguments), shape=shape)

    with pm.Model() as model:
        for at, part in order(list(enumerate(parts))):
            name = f"part{at}_"
            own = {key: variable(name + key, *part.priors[key]) for key in order([*part.priors])}
            mean = sum(term(pt, part.x, *map(own.get, keys)) for term, keys in order(part.terms))
            if part.declare:
                part.declare(pm, name)
            elif part.density:
                pm.Potential(name + "y", part.density(pt, *own.values()))
            elif part.sigma:
                pm.Normal(name + "y", mean, np.float64(part.sigma), observed=part.y)
            else:
                pm.Poisson(name + "y", mean, observed=part.y)
    has_potential = any(part.density for part in parts)
    return ml.from_pymc(model, **{"potentials": "likelihood"} if has_potential else {})


FORMS = {"curve": as_curves, "function": as_function, "PyMC": as_pymc}

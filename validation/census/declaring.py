"""What the census's files of models share."""

import pymc as pm

ORDERED = pm.distributions.transforms.ordered


class Skipped(Exception):
    """A model needs a package that is not installed."""


def kind(name):
    """Mark a function that returns a PyMC model and the function for its truth."""

    def mark(function):
        function.kind = name
        return function

    return mark


def models_in(*modules):
    return {
        name: function
        for module in modules
        for name, function in vars(module).items()
        if hasattr(function, "kind")
    }

"""For each invariance, a fault that breaks it: a check of the check.

Each plant is (the kind of part, the changes drawn, the patches). The first change is the one on
trial: without it the fault does no harm.
"""

from contextlib import ExitStack, contextmanager
from dataclasses import replace
from unittest.mock import patch

import numpy as np

import marglik as ml
from marglik.fitting.search import global_search, matched_filter
from marglik.model.curve import twins
from marglik.model.priors import tails
from marglik.model.targets import curve, function
from marglik.sampling.checks import audit, missed_modes


def _data(spoil):
    """`spoil` takes and returns x, y and sigma."""
    original = ml.Data.__init__

    def spoilt(self, x, y, sigma=None, **rest):
        original(self, *spoil(x, y, sigma), **rest)

    return [patch.object(ml.Data, "__init__", spoilt)]


def _no_look():
    return [patch.object(global_search, "with_other_modes", lambda found: found)]


def _search(**changes):
    """The search ends with these fields, each a function of its result, and with no look."""

    def changed(found):
        return replace(found, **{name: each(found) for name, each in changes.items()})

    return [patch.object(global_search, "with_other_modes", changed)]


def _any_lines_swap():
    return [
        patch.object(twins, "_can_swap", lambda *_: True),
        patch.object(twins, "_data_sets", lambda _: None),
        patch.object(curve, "same_log_likelihood", lambda *_: True),
        patch.object(audit, "_largest_gap", lambda *_: 0.0),
    ]


def _density_plus_one(is_centred_only):
    """In a PyMC model's constant: an error in its graph is mended by the check against PyMC."""
    from marglik.pymc_bridge import imported

    original, call = imported.examine, function._Call.__call__

    def spoilt(graphs, *given, **options):
        found = original(graphs, *given, **options)
        found.log_factor += any(graphs.has_parents) or not is_centred_only
        return found

    declared = patch.object(function._Call, "__call__", lambda *given: call(*given) + 1)
    return [patch.object(imported, "examine", spoilt), declared]


def _short_tails():
    return [
        patch.object(tails.Tail, "is_slow", True),
        patch.object(tails.Tail, "probits", lambda self, value: self.side * 36 + 0 * value),
        patch.object(missed_modes, "below_the_mode", lambda *_: []),
    ]


PLANTS = {
    "errors have a floor of 0.001": (
        "decay",
        ["units"],
        lambda: _data(lambda x, y, sigma: (x, y, np.maximum(sigma, 1e-3))),
    ),
    "y is kept in single precision": (
        "decay",
        ["offsets"],
        lambda: _data(lambda x, y, sigma: (x, np.float32(y), sigma)),
    ),
    "x is sorted without y": (
        "slope",
        ["order"],
        lambda: _data(lambda x, y, sigma: (np.sort(x), y, sigma)),
    ),
    "a large model has no look for other modes": ("two modes", ["unrelated parameters"], _no_look),
    "lines with equal priors count as swappable": ("peak", ["joined"], _any_lines_swap),
    "a function or PyMC adds 1": ("decay", ["form"], lambda: _density_plus_one(False)),
    "a dependent prior adds 1": ("groups", ["centred"], lambda: _density_plus_one(True)),
    "only the highest mode is kept": (
        "rhythm",
        ["turned", "form"],
        lambda: _search(modes=lambda found: found.modes[:1]),
    ),
    "like shapes are one place": (
        "tone",
        ["past Nyquist"],
        lambda: [patch.object(matched_filter, "_aliases", lambda *_: np.zeros(0, dtype=int))],
    ),
    "quantiles stop at a probit of 37": ("counts", ["prior moved far"], _short_tails),
    "a search that is cut short counts as whole": (
        "twin peaks",
        ["budget", "form"],
        lambda: _search(reasons=lambda _: (), confirmed=lambda _: True),
    ),
}


@contextmanager
def planted(name):
    """Yield the kind of part and the changes that the plant needs, while it is in place."""
    kind, changes, patches = PLANTS[name]
    with ExitStack() as stack:
        for each in patches():
            stack.enter_context(each)
        yield kind, changes

"""Checking what a user asks a comparison to do."""

from collections import Counter
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from marglik.common.errors import MarglikError, require_positive, suggestion
from marglik.common.phrases import named
from marglik.methods.mcmc import Mcmc
from marglik.methods.method import Method
from marglik.model.declarations.model import target_of
from marglik.model.targets.target import Target
from marglik.running.registry import METHODS, as_method
from marglik.running.single import one_thread
from marglik.sampling.mcmc.given_draws import Draws, read_draws


def named_targets(models: Any) -> dict[str, Target]:
    """The target of each model in a user's dict of names."""
    if not isinstance(models, Mapping) or not models:
        raise MarglikError('Give the models as a dict of names, such as {"N=1": one, "N=2": two}.')
    for name in models:
        if not isinstance(name, str):
            raise MarglikError(f"A model's name must be text, not {name!r}.")
    return {name: target_of(model, f"Model {name!r}") for name, model in models.items()}


def given_methods(methods: Any) -> list[Method]:
    """A list of methods from one, from several, or from their names joined by commas."""
    if isinstance(methods, str):
        methods = [name.strip() for name in methods.split(",")]
    found = [as_method(each) for each in (methods if isinstance(methods, Iterable) else [methods])]
    if not found:
        raise MarglikError(f"No method was given. Choose from: {', '.join(METHODS)}.")
    return found


@dataclass(frozen=True)
class Choice:
    """Methods by label, and a sentence on each default one that is left out."""

    methods: dict[str, Method]
    left_out: tuple[str, ...] = ()


def _defaults(target: Target, budget: int | None) -> Choice:
    methods, left_out = {}, []
    with one_thread():
        for name, method in ((name, kind()) for name, kind in METHODS.items()):
            if not method.is_default(target):
                continue
            if cause := method.too_dear(target, budget):
                left_out.append(f"`{name}` was left out, as {cause}.")
            elif cause := method.too_large(target):
                left_out.append(f"`{name}` was left out, as {cause}. Name it to run it anyway.")
            else:
                methods[name] = method
        if sum(each.kind == "sampled" for each in methods.values()) < 2 and left_out:
            reserve = METHODS["importance"]()  # so that two samplers still check each other
            methods |= {} if reserve.too_large(target) else {reserve.name: reserve}
    return Choice(methods, tuple(left_out))


def choose_methods(
    methods: Any, target: Target, draws: Draws | None = None, budget: int | None = None
) -> Choice:
    """The methods to run on one model: those given, or else its defaults.

    A model's `draws` take the place of `mcmc`'s own, and by default of every other method.
    """
    if methods is None and draws is None:
        return _defaults(target, budget)
    listed = [] if methods is None else given_methods(methods)
    if all(each.is_rival for each in listed) and not draws:
        text = "`importance` was added, as no value is ever taken from the methods named."
        return Choice(by_label([*listed, METHODS["importance"]()]), (text,))
    if draws:
        listed = [*(each for each in listed if each.name != Mcmc.name), Mcmc(posterior=draws)]
    return Choice(by_label(listed))


def by_label(methods: Iterable[Method]) -> dict[str, Method]:
    """The distinct methods by label. A second of one name has a label such as `nested#2`."""
    chosen: dict[str, Method] = {}
    for method in methods:
        twins = [each for each in chosen.values() if each.name == method.name]
        if method not in twins:
            chosen[f"{method.name}#{len(twins) + 1}" if twins else method.name] = method
    return chosen


def given_draws(draws: Any, targets: Mapping[str, Target]) -> dict[str, Draws]:
    """The user's posterior draws by model, checked before anything runs."""
    if draws is None:
        return {}
    if not isinstance(draws, Mapping) or hasattr(draws, "posterior"):
        raise MarglikError('Give draws by the name of their model, as in {"N=1": one, "N=2": two}.')
    found = {}
    for name, each in draws.items():
        if name not in targets:
            raise MarglikError(f"draws names no model {name!r}. {suggestion(name, targets)}")
        try:
            with one_thread():
                found[name] = read_draws(targets[name], each)
        except MarglikError as error:
            raise MarglikError(f"Model {name!r}: {error}") from None
    return found


def check_same_data(targets: Mapping[str, Target]) -> list[str]:
    """Warnings about comparing these models. Models of different observations are refused."""
    known = {name: each for name, each in targets.items() if each.observed is not None}
    first = min(known, key=lambda name: known[name].has_potentials, default="")
    warnings = [
        f"{named(name)} observes nothing but through a Potential, so nothing shows that it is on "
        f"the same data as {named(first)}. Evidences compare only if it is."
        for name, target in targets.items()
        if known and target.has_potentials and name not in known
    ]
    for name, target in known.items():
        own, others = (np.sort(np.asarray(each.observed)) for each in (target, known[first]))
        # Data that one model observes, such as censored ones, may be in another's Potential.
        may_hold_more = target.has_potentials and not known[first].has_potentials
        if may_hold_more and Counter(own.tolist()) <= Counter(others.tolist()):
            warnings.append(
                f"{named(name)} has a Potential and {named(first)} has none, so nothing shows that "
                "they are on the same data. Evidences compare only if they are."
            )
        elif not np.array_equal(own, others):
            sizes = len(others), len(own)
            detail = "{} and {} points".format(*sizes) if len(set(sizes)) > 1 else "y differs"
            raise MarglikError(
                f"Models {first!r} and {name!r} are on different data ({detail}). Evidences "
                "compare only for the same observations, in the same units."
            )
    if len({target.regression is None for target in targets.values()}) > 1:
        warnings.append(
            "A LinearModel's evidence includes a very wide prior on its level, which cancels only "
            "against another LinearModel. Its Bayes factors against the other models mean little."
        )
    return warnings


def automatic_prior_warnings(targets: Mapping[str, Target]) -> list[str]:
    """One for each parameter to which Bambi gave different priors in different models."""
    priors: dict[str, dict[str, str]] = {}
    for name, target in targets.items():
        for parameter, prior in target.automatic_priors.items():
            priors.setdefault(parameter, {}).setdefault(prior, name)
    return [
        f"Bambi gave {parameter} different automatic priors: "
        + "; ".join(f"{prior} in {named(name)}" for prior, name in own.items())
        + ". That alone moves the Bayes factor. Give it one prior in all the models, with priors=."
        for parameter, own in priors.items()
        if len(own) > 1
    ]


def prior_weights(odds: Mapping[str, float] | None, names: Iterable[str]) -> dict[str, float]:
    """Each model's prior weight, not normalised: as given in `odds`, and otherwise 1."""
    weights = dict.fromkeys(names, 1.0)
    if odds is not None and not isinstance(odds, Mapping):
        raise MarglikError('prior_odds must be a dict of names, such as {"N=1": 3}.')
    for name, weight in (odds or {}).items():
        if name not in weights:
            raise MarglikError(f"prior_odds names no model {name!r}. {suggestion(name, weights)}")
        require_positive(f"The prior odds of {name!r}", weight)
        weights[name] = float(weight)
    return weights

"""Several data sets in one model with shared parameters: a global fit."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from typing import Any

from marglik.common.errors import MarglikError, suggestion
from marglik.model.curve.curves import Curves
from marglik.model.curve.naming import Joined, merge
from marglik.model.declarations.model import Model, target_of, wrap
from marglik.model.targets.joint import JointTarget


def joint(models: Iterable[Model] | Mapping[str, Model], shared: str | Iterable[str] = ()) -> Model:
    """One model of several independent data sets.

    Parameters
    ----------
    models : list or dict of Model
        Each made by ``curve.given(data)``. A parameter that is not shared takes its model's key,
        or its place counting from 1, as a suffix: ``amplitude_2``. Keys also name the data sets in
        tables and figures.
    shared : str or list of str
        Parameters with one value in all the models that have them. ``"rate"`` shares ``rate_1``
        with ``rate_1``, ``rate_2`` with ``rate_2``, and so on.

    Returns
    -------
    Model

    Examples
    --------
    >>> data = ml.Data([0, 1, 2, 3, 4], [1.02, 0.58, 0.38, 0.21, 0.14], sigma=0.02)
    >>> line = ml.curves.exponential(ml.Uniform(0, 2), ml.Uniform(0, 5))
    >>> pair = {"first": line.given(data), "second": line.given(data)}
    >>> len(ml.joint(pair, shared=["rate"]).priors)
    3
    """
    if isinstance(models, Mapping):
        return joined(models, shared, [str(key) for key in models])
    return joined(dict(enumerate(models, 1)), shared)


def joined(
    labelled: Mapping[Any, Model], shared: str | Iterable[str], titles: Sequence[str] = ()
) -> Model:
    """Return the joint model whose suffixes are the keys, and whose data sets have these titles."""
    targets = [target_of(model, f"Model {label!r}") for label, model in labelled.items()]
    curves = [target.curves for target in targets if target.curves and not target.regression]
    if not curves or len(curves) < len(targets):
        raise MarglikError("joint needs one or more models made by curve.given(data).")
    common: set[str] = set()
    stems = {name: stem for each in curves for name, stem in each.names.stems.items()}
    for word in [shared] if isinstance(shared, str) else shared:
        found = {name for name, stem in stems.items() if word in (name, stem)}
        if not found:
            raise MarglikError(f"No model has a parameter {word!r}. {suggestion(word, stems)}")
        common |= found
    names, renamings = merge([each.names for each in curves], common, suffixes=list(labelled))
    every = zip(curves, titles or _titles(curves), labelled, renamings, strict=True)
    names = replace(names, joined=tuple(one for each in every for one in _data_sets(*each)))
    series = tuple(
        each.substitute(renaming)
        for part, renaming in zip(curves, renamings, strict=True)
        for each in part.series
    )
    hints = [
        {_relabelled(label, renaming): value for label, value in hint.items()}
        for target, renaming in zip(targets, renamings, strict=True)
        for hint in target.hints
    ]
    # The first places of all the parts are most likely one mode, so they are also given together.
    together = {label: value for hint in reversed(hints) for label, value in hint.items()}
    # Places that are one for each part, and agree, are no more than that one.
    is_one = all(len(target.hints) == 1 for target in targets)
    hints = [] if is_one and all(hint.items() <= together.items() for hint in hints) else hints
    return wrap(JointTarget(Curves(series, names)).with_hints([together, *hints]))


def _titles(curves: list[Curves]) -> list[str]:
    """By Q if that tells them apart, and else by number."""
    found = [f"Q={q:g}" for each in curves if (q := each.series[0].data.q) is not None]
    numbered = [f"data set {at}" for at in range(1, len(curves) + 1)]
    return found if len(set(found)) == len(curves) else numbered


def _data_sets(
    curves: Curves, title: str, suffix: Any, renaming: Mapping[str, str]
) -> list[Joined]:
    """One, unless the model is itself a joint one."""
    if not curves.names.joined:
        return [Joined(title, str(suffix), renaming)]
    return [
        Joined(
            f"{title}: {each.title}",
            f"{each.suffix}_{suffix}",
            {own: renaming[name] for own, name in each.names.items() if name in renaming},
        )
        for each in curves.names.joined
    ]


def _relabelled(label: str, renaming: Mapping[str, str]) -> str:
    name, bracket, index = label.partition("[")
    return renaming.get(name, name) + bracket + index

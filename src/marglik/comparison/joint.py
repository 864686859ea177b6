"""What a comparison keeps of a joint model: its data sets, and the laws that tie them."""

from collections import Counter
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import partial
from itertools import accumulate

import numpy as np

from marglik.comparison.intervals import Derived
from marglik.fitting.fit import Fit
from marglik.model.curve.curves import Curves, Series
from marglik.model.curve.noise import Gaussian
from marglik.model.curve.tying import Tie, ties_in

# A law is kept at so many points, for its figure, and reaches this share beyond the data sets.
_LAW_POINTS, _MARGIN = 60, 0.03
_ALONG_THE_POINTS = ("x", "y", "sigma", "curve", "curve_error", "residuals")


@dataclass(frozen=True)
class DataSet:
    """One part of a joint model."""

    title: str
    points: int
    q: float | None
    #: From the name of each parameter in the part's own model to that in the joint one.
    names: Mapping[str, str]
    #: Likewise of its derived values.
    derived: Mapping[str, str]
    #: Whether its noise is Gaussian with just the errors that its data carry.
    has_known_errors: bool
    x_label: str = ""
    y_label: str = ""


@dataclass(frozen=True)
class Law:
    """A parameter that follows one formula in shared parameters, of a variable such as Q."""

    quantity: str
    formula: str
    variable: str
    #: The variable, the quantity and its standard error: at each data set, and along a fine grid.
    at_data_sets: list[list[float]]
    along: list[list[float]]


@dataclass(frozen=True)
class Joint:
    data_sets: tuple[DataSet, ...]
    laws: tuple[Law, ...] = ()

    @property
    def shared(self) -> list[str]:
        """The parameters and derived values that belong to several data sets."""
        every = (name for e in self.data_sets for name in (*e.names.values(), *e.derived.values()))
        return [name for name, count in Counter(every).items() if count > 1]

    def fits(self, fit: Fit) -> list[Fit]:
        """Return the fit of each data set, with its parameters under their own names."""
        ends, shared = accumulate(each.points for each in self.data_sets), set(self.shared)
        return [_fit_of(e, fit, end, shared) for e, end in zip(self.data_sets, ends, strict=True)]


def _fit_of(data_set: DataSet, fit: Fit, end: int, shared: set[str]) -> Fit:
    rows = slice(end - data_set.points, end)
    arrays = {k: each[rows] for k in _ALONG_THE_POINTS if (each := getattr(fit, k)) is not None}
    return replace(
        _with_only(fit, data_set.names),
        **arrays,
        points=data_set.points,
        chi_squared=None,
        degrees_of_freedom=data_set.points - len(set(data_set.names.values()) - shared),
        noise="known" if data_set.has_known_errors else fit.noise,
        x_label=data_set.x_label,
        y_label=data_set.y_label,
    )


def _with_only(fit: Fit, names: Mapping[str, str]) -> Fit:
    """The fit with these parameters alone, each under its key."""
    place = {name: at for at, name in enumerate(fit.parameters)}
    places = np.array([place[name] for name in names.values()], dtype=int)
    return replace(
        fit,
        parameters={own: fit.parameters[name] for own, name in names.items()},
        covariance=fit.covariance[np.ix_(places, places)],
        on_bounds=tuple(own for own, name in names.items() if name in fit.on_bounds),
    )


def joint_of(curves: Curves, fit: Fit, derived: Derived) -> tuple[Joint, Derived]:
    """Return the description, and the `derived` functions for each data set that has a value."""
    labels = _labels(curves)
    own = [
        {a: b for pair in e.names.items() for a, b in labels(*pair)} for e in curves.names.joined
    ]
    functions, derived_names = {}, [dict[str, str]() for _ in own]
    # Away from the fit, at which the data sets may all lie on one bound.
    elsewhere = {name: 1.0 + at for at, name in enumerate(fit.parameters)}
    for name, function in derived.items():
        each = [partial(_in_own_names, function, names) for names in own]
        here, there = (np.array([one(at) for one in each]) for at in (fit.parameters, elsewhere))
        is_common = np.allclose(there, there[0], 1e-12, 0)
        for at in np.flatnonzero(~np.isnan(here) & (here != there)):  # a constant says nothing
            suffix = "" if is_common else f"_{curves.names.joined[at].suffix}"
            derived_names[at][name], functions[name + suffix] = name + suffix, each[at]
    every = zip(curves.names.joined, curves.series, own, derived_names, strict=True)
    data_sets = tuple(_data_set(part.title, *rest) for part, *rest in every)  # type: ignore[arg-type]
    return Joint(data_sets, _laws(curves, fit)), functions


def _labels(curves: Curves) -> Callable[[str, str], list[tuple[str, str]]]:
    """A function from a parameter's two names to those of each entry; none if it is now fixed."""
    parameters = curves.parameters

    def entries(own: str, name: str) -> list[tuple[str, str]]:
        places = parameters.indices([name] if name in parameters.priors else [])
        return [(own + parameters.labels[at][len(name) :], parameters.labels[at]) for at in places]

    return entries


def _in_own_names(
    function: Callable[[dict[str, float]], float],
    names: Mapping[str, str],
    values: Mapping[str, float],
) -> float:
    return function({own: values[name] for own, name in names.items() if name in values})


def _data_set(
    title: str, series: Series, names: dict[str, str], derived: dict[str, str]
) -> DataSet:
    data, is_plain = series.data, type(series.noise) is Gaussian and series.slots["scale"] == 1.0
    is_known = is_plain and data.sigma is not None
    return DataSet(title, len(data), data.q, names, derived, is_known, data.x_label, data.y_label)


def _laws(curves: Curves, fit: Fit) -> tuple[Law, ...]:
    every = [ties_in(each.expression) for each in curves.series]
    common = [name for name in every[0] if all(name in each for each in every)]
    found = (_law(name, [each[name] for each in every], fit) for name in common)
    return tuple(each for each in found if each)


def _law(quantity: str, ties: list[Tie], fit: Fit) -> Law | None:
    """None unless the formulas differ in one number alone."""
    first = ties[0]
    is_alike = all((each.formula, each.free) == (first.formula, first.free) for each in ties)
    numbers = (value for each in ties for value in each.fixed.values())
    if not is_alike or any(map(np.ndim, numbers)) or set(first.free.values()) - {*fit.parameters}:
        return None
    changing = [name for name in first.fixed if len({each.fixed[name] for each in ties}) > 1]
    if len(changing) != 1:
        return None
    variable, shared = changing[0], _with_only(fit, first.free)

    def row(at: float) -> list[float]:
        fixed = {**first.fixed, variable: at}
        return [at, *shared.derive(lambda values: first.formula(np.nan, **fixed, **values))]

    places = [float(each.fixed[variable]) for each in ties]
    margin = _MARGIN * np.ptp(places)
    grid = np.linspace(min(places) - margin, max(places) + margin, _LAW_POINTS).tolist()
    with np.errstate(all="ignore"):
        own, along = [*map(row, places)], [e for e in map(row, grid) if np.isfinite(e).all()]
    return (
        Law(quantity, first.formula.text.replace("**", "^"), variable, own, along)
        if np.isfinite(own).all()
        else None
    )

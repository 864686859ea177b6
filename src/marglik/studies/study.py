"""A study: data, curves with their priors, and the candidate models."""

import inspect
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from marglik import curves
from marglik.common.errors import MarglikError, suggestion
from marglik.common.syntax import identifier
from marglik.curves.fluorescence import intensity_share, mean_lifetime
from marglik.model.curve.noise import Noise, Poisson, ScaledPoisson, as_noise, size_of_a_count
from marglik.model.data import Data
from marglik.model.declarations.curve import MAX_COPIES, Curve
from marglik.model.declarations.linear_model import LinearModel
from marglik.model.declarations.model import Model, target_of
from marglik.model.linear import bases
from marglik.model.priors.prior import Prior
from marglik.running.comparing import Request
from marglik.running.summarising import Derived
from marglik.studies.expressions import (
    parse_model,
    parse_prior,
    regression_degree,
    split_noise,
    variables_in,
)
from marglik.studies.formula import formula_curve
from marglik.studies.sources import Spec, load_data

#: Every ready-made curve, by its name under `marglik.curves`.
CURVES = {
    prefix + name: getattr(module, name)
    for prefix, module in (
        ("", curves),
        ("fcs.", curves.fcs),
        ("muon.", curves.muon),
        ("qens.", curves.qens),
    )
    for name in module.__all__
    if inspect.isfunction(getattr(module, name)) and name != "eisf"
}


def _residence_time(values: Mapping[str, float]) -> float:
    """Between the jumps of a diffusion in three dimensions."""
    return values.get("jump_length", np.nan) ** 2 / (6 * values.get("D", np.nan) or np.nan)


#: For each word that `derived` may hold, the values that it adds to the fit.
DERIVED: dict[str, Derived] = {
    "eisf": {"eisf": curves.qens.eisf},
    "residence_time": {"residence_time": _residence_time},
    "lifetimes": {
        **{f"share_{line}": partial(intensity_share, line) for line in range(1, MAX_COPIES + 1)},
        "mean_tau": mean_lifetime,
        "amplitude_mean_tau": partial(mean_lifetime, power=0),
    },
}
#: The power of x's unit in the parameters of the ready-made curves.
POWERS = dict.fromkeys(("rate", "delta", "frequency", "step"), -1) | dict.fromkeys(
    (
        *("tau", "tau_d", "tau_t", "tau_f", "mean_tau", "amplitude_mean_tau"),
        *("centre", "shift", "origin", "fwhm", "gaussian_fwhm", "lorentzian_fwhm", "tail"),
        *("period", "thermal_energy"),
    ),
    1,
)


@dataclass(frozen=True)
class Parts:
    """The data, curves and noises of a study, from which its models are put together."""

    data: Data
    curves: Mapping[str, Curve]
    #: Under None is that of the models that name none.
    noises: Mapping[str | None, Noise]
    #: The ``[priors]`` table, and those of its names that some model has used so far.
    priors: Mapping[str, Prior | float] = field(default_factory=dict)
    used: set[str] = field(default_factory=set)

    @staticmethod
    def of(spec: Spec, resolutions: dict[str, Data] | None = None) -> "Parts":
        """`resolutions` holds those read so far, so that data sets with the same one share it."""
        data = load_data(spec["data"], spec.get("labels", {}))
        tables = {None: spec.get("noise", {}), **spec.get("noises", {})}
        is_scaled = spec["data"].get("errors") == "counts" and not has_unit_counts(data)
        noises = {name: _noise(table, is_scaled) for name, table in tables.items()}
        source = spec.get("resolution") or spec.get("response")
        # A resolution's errors are not used, and its points of zero counts are real.
        resolutions = {} if resolutions is None else resolutions
        if source and repr(source) not in resolutions:
            resolutions[repr(source)] = load_data({"errors": "none", **source})
        resolution = resolutions.get(repr(source))
        named = {}
        for name, entry in spec.get("curves", {}).items():
            try:
                named[name] = _curve(entry, resolution)
            except MarglikError as error:
                raise MarglikError(f"Curve {name!r}: {error}") from None
        priors = {identifier(k): parse_prior(v, k) for k, v in spec.get("priors", {}).items()}
        return Parts(data, named, noises, priors)

    def _variable(self, name: str) -> Prior | float:
        if name in self.priors:
            self.used.add(name)
            return self.priors[name]
        if name == "Q" and self.data.q is not None:
            return self.data.q
        cause = ", which the data's file does not give" * (name == "Q")
        raise MarglikError(
            f"The formula needs a prior or a number for {name}{cause}. Put it in [priors]."
        )

    def _with_priors(self, model: Model) -> Model:
        """With those of the ``[priors]`` table in the place of its own. A name overrules a stem."""
        own = target_of(model).curves
        assert own
        stems = own.names.stems.items()
        keys = {name: name if name in self.priors else stem for name, stem in stems}
        keys = {name: key for name, key in keys.items() if key in self.priors}
        self.used.update(keys.values())
        changes = {name: self.priors[key] for name, key in keys.items()}
        is_same = all(own.names.priors[name] == each for name, each in changes.items())
        return model if is_same else model.replace(**changes)

    def model(self, text: str, near: Mapping[str, float] | None = None) -> Model:
        if near:
            return self.model(text).near(**near)
        data, name = self.data, split_noise(text)[1]
        if name not in self.noises:
            known = [each for each in self.noises if each]
            raise MarglikError(f"There is no [noises.{name}]. {suggestion(str(name), known)}")
        if (degree := regression_degree(text)) is None:
            curve = parse_model(text, self.curves, self._variable)
            return self._with_priors(curve.given(data, self.noises[name]))
        if self.noises[name] != as_noise(None):
            raise MarglikError("a regression takes the data's own errors, and no [noise].")
        far_from_zero = abs(data.x).max() > 100 * (data.x.max() - data.x.min()) or degree > 5
        return LinearModel(bases.polynomial(data.x, degree, centred=far_from_zero), data)


@dataclass(frozen=True)
class Study:
    """`spec` has the form of a study file, checked, with absolute paths."""

    name: str
    spec: Spec
    #: Some of its models as a design has built them, with searches that need not be made again.
    searched: Mapping[str, Model] = field(default_factory=dict, compare=False, repr=False)

    @property
    def members(self) -> list[Spec]:
        """The whole spec of each of its data sets."""
        return [self.spec]

    def models(self) -> dict[str, Model]:
        if "failure" in self.spec:
            raise MarglikError(self.spec["failure"])
        parts, models = Parts.of(self.spec), {}
        factors, near = self.spec.get("factors", {}), self.spec.get("near", {})
        for name, text in self.spec["models"].items():
            try:
                model = self.searched.get(name) or parts.model(text, near.get(name))
                models[name] = model.labelled(**factors.get(name, {}))
            except MarglikError as error:
                raise MarglikError(f"Model {name!r}: {error}") from None
        require_priors_used([parts])
        return models

    def request(self, methods: Any, seed: int, out: Path | None) -> Request:
        spec = self.spec
        # A formula's names may mean anything.
        every = [each for member in self.members for each in member.get("curves", {}).values()]
        texts = {text for member in self.members for text in member.get("models", {}).values()}
        own = {name for text in texts if ".where" in text for name in variables_in(text)}
        own -= {name for each in every for name in each.get("priors", ())}
        own |= {name for each in every if "formula" in each for name in each.get("priors", ())}
        return Request(
            methods,
            seed,
            spec.get("prior_odds"),
            spec.get("tolerance"),
            spec.get("loo", False),
            {k: v for word in spec.get("derived", ()) for k, v in DERIVED[word].items()},
            out,
            {name: _texts(each, name) for name, each in spec.get("doubts", {}).items()},
            tuple(spec.get("notes", ())),
            powers={stem: power for stem, power in POWERS.items() if stem not in own},
            budget=spec.get("budget"),
            importance=spec.get("importance", {}),
            units=spec.get("units", {}),
        )


def require_priors_used(every: Sequence[Parts]) -> None:
    """Refuse an entry of ``[priors]`` that none of the models made from these parts has used."""
    used = {name for parts in every for name in parts.used}
    for name in (name for parts in every for name in parts.priors if name not in used):
        raise MarglikError(f"No model uses {name} of [priors]. Check its name, or take it out.")


def _noise(table: Spec, is_scaled: bool) -> Noise:
    """`is_scaled` says that counts have been multiplied by a factor."""
    settings = dict(table)
    kind = type(usual := as_noise(settings.pop("type", "gaussian")))
    for key in settings.keys() - inspect.signature(kind).parameters.keys():
        raise MarglikError(f"{kind.__name__} noise has no {key}.")
    if kind is Poisson and is_scaled:
        return ScaledPoisson()
    return replace(usual, **{key: _setting(value, key) for key, value in settings.items()})


def _texts(given: Any, model: str) -> list[str]:
    """A model's doubt, or its several."""
    texts = given if isinstance(given, list) else [given]
    if not all(isinstance(each, str) for each in texts):
        raise MarglikError(f"The doubts of {model!r} must be text, not {given!r}.")
    return texts


def _setting(value: Any, key: str) -> Any:
    """A noise's prior or number, or a list of them."""
    if not isinstance(value, list):
        return parse_prior(value, key)
    if not all(type(each) in (str, int, float) for each in value):
        raise MarglikError(f"noise.{key} must hold priors or numbers, not {value!r}.")
    return [parse_prior(each, key) for each in value]


def has_unit_counts(data: Data) -> bool:
    return data.sigma is None or np.allclose(size_of_a_count(data.y, data.sigma), 1, 1e-9, 0)


def takes_resolution(entry: Mapping[str, Any]) -> bool:
    function = CURVES.get(entry.get("type", ""))
    return bool(
        function and {"resolution", "response"} & set(inspect.signature(function).parameters)
    )


def _curve(entry: Mapping[str, Any], resolution: Data | None) -> Curve:
    priors = {name: parse_prior(value, name) for name, value in entry.get("priors", {}).items()}
    if ("formula" in entry) == ("type" in entry):
        raise MarglikError("give it either a type or a formula.")
    if "formula" in entry:
        return formula_curve(entry["formula"], priors)
    if entry["type"] not in CURVES:
        raise MarglikError(
            f"there is no type {entry['type']!r}. {suggestion(entry['type'], CURVES)}"
        )
    function = CURVES[entry["type"]]
    arguments = dict(inspect.signature(function).parameters)
    leading = [resolution] if arguments.pop("response", None) else []
    if arguments.pop("resolution", None):
        if resolution is None:
            raise MarglikError("it needs a [resolution] table in the study.")
        leading.append(resolution)
    if function is not curves.polynomial:
        for name in priors.keys() - arguments.keys():
            raise MarglikError(f"it has no parameter {name!r}. {suggestion(name, arguments)}")
        missing = [
            name for name, a in arguments.items() if a.default is a.empty and name not in priors
        ]
        if missing:
            raise MarglikError(f"it has no prior for {', '.join(missing)}.")
    return function(*leading, **priors)

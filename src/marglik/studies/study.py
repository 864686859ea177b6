"""A study: data, curves with their priors, and the candidate models."""

import inspect
import os
from collections.abc import Mapping
from dataclasses import dataclass
from functools import lru_cache
from pathlib import Path
from typing import Any

from marglik import curves
from marglik.common.errors import MarglikError, suggestion
from marglik.model.curve.noise import Noise, as_noise
from marglik.model.data import Data
from marglik.model.declarations.curve import Curve
from marglik.model.declarations.linear_model import LinearModel
from marglik.model.declarations.model import Model
from marglik.model.linear import bases
from marglik.readers import make_layout, pick
from marglik.readers.cleaning import to_data
from marglik.readers.formats import curves_in, matrix_in
from marglik.readers.raw import Layout, Raw
from marglik.running.comparing import Request
from marglik.studies.expressions import parse_model, parse_prior, regression_degree
from marglik.studies.formula import formula_curve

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
DERIVED = {"eisf": curves.qens.eisf}

Spec = dict[str, Any]


def _layout(source: Mapping[str, Any]) -> Layout:
    return make_layout(
        *(source.get(key) for key in ("columns", "separator", "decimal", "encoding"))
    )


def load_curves(source: Mapping[str, Any]) -> list[Raw]:
    """The curves of a file. One of many spectra is read once, not once for each."""
    path = Path(source["file"])
    stamp = (
        (path.absolute(), path.stat().st_mtime_ns, path.stat().st_size)
        if os.path.isfile(path)
        else None
    )
    return _cached_curves(str(path), _layout(source), stamp)


@lru_cache(maxsize=2)
def _cached_curves(file: str, layout: Layout, stamp: Any) -> list[Raw]:
    return curves_in(file, layout)


def load_raw(source: Mapping[str, Any]) -> Raw:
    return pick(load_curves(source), source.get("channel"), source["file"])


def load_data(source: Mapping[str, Any]) -> Data:
    """The data that a study's ``[data]`` or ``[resolution]`` table describes."""
    cov = matrix_in(source["cov"], _layout(source)) if "cov" in source else None
    return to_data(load_raw(source), source.get("errors", "file"), cov, source.get("range"))


@dataclass(frozen=True)
class Study:
    """`spec` has the form of a study file, checked, with absolute paths."""

    name: str
    spec: Spec

    def models(self) -> dict[str, Model]:
        if "failure" in self.spec:
            raise MarglikError(self.spec["failure"])
        data, noise = load_data(self.spec["data"]), self._noise()
        source = self.spec.get("resolution")
        # A resolution's errors are not used, and its points of zero counts are real.
        resolution = source and load_data({"errors": "none", **source})
        named = {}
        for name, entry in self.spec.get("curves", {}).items():
            try:
                named[name] = _curve(entry, resolution)
            except MarglikError as error:
                raise MarglikError(f"Curve {name!r}: {error}") from None
        return {
            name: _model(name, text, named, data, noise)
            for name, text in self.spec["models"].items()
        }

    def _noise(self) -> Noise:
        settings = dict(self.spec.get("noise", {}))
        kind = type(as_noise(settings.pop("type", "gaussian")))
        for key in settings.keys() - inspect.signature(kind).parameters.keys():
            raise MarglikError(f"{kind.__name__} noise has no {key}.")
        return kind(**{key: parse_prior(value, key) for key, value in settings.items()})

    def request(self, methods: Any, seed: int, out: Path | None) -> Request:
        spec = self.spec
        return Request(
            methods,
            seed,
            spec.get("prior_odds"),
            spec.get("tolerance", 0.5),
            spec.get("loo", False),
            {name: DERIVED[name] for name in spec.get("derived", ())},
            out,
            spec.get("doubts", {}),
            tuple(spec.get("notes", ())),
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
    leading = []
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


def _model(name: str, text: str, named: Mapping[str, Curve], data: Data, noise: Noise) -> Model:
    try:
        degree = regression_degree(text)
        if degree is None:
            return parse_model(text, named).given(data, noise)
        if noise != as_noise(None):
            raise MarglikError("a regression takes the data's own errors, and no [noise].")
        far_from_zero = abs(data.x).max() > 100 * (data.x.max() - data.x.min()) or degree > 5
        return LinearModel(bases.polynomial(data.x, degree, centred=far_from_zero), data)
    except MarglikError as error:
        raise MarglikError(f"Model {name!r}: {error}") from None

"""Results as versioned JSON, with posteriors beside it as netCDF. Nothing here is pickled."""

import json
import math
from collections.abc import Mapping
from dataclasses import asdict, fields, replace
from hashlib import sha256
from pathlib import Path
from typing import Any

import numpy as np

from marglik.common.errors import MarglikError
from marglik.common.files import write_text
from marglik.common.phrases import named
from marglik.common.remarks import sentence
from marglik.comparison.analysis import Record, Unread
from marglik.comparison.averaging import moments
from marglik.comparison.conclusion import conclusion, standing
from marglik.comparison.explaining import of_disagreements
from marglik.comparison.factors import factor_names
from marglik.comparison.intervals import intervals
from marglik.comparison.joint import DataSet, Joint, Law
from marglik.comparison.results import Results, analysis_of
from marglik.comparison.summary import Summary
from marglik.comparison.verdicts import DEFAULT_TOLERANCE
from marglik.fitting.fit import Fit
from marglik.methods.evidence import Cost, Evidence
from marglik.model.curve.roles import Roles
from marglik.storage.netcdf import read_posterior, write_posterior

#: Raise this with any change that an older release could misread, and keep reading the old form.
FORMAT_VERSION = 1
_FILE_NAME = "comparison.json"
_FIT_ARRAYS = ("covariance", "x", "y", "sigma", "curve", "curve_error", "residuals")
_LABELS = ("x_label", "y_label")
_PLAIN_FIELDS = ("method", "kind", "error", "seed", "details", "settings", "versions")


def to_json(document: Any, indent: int | None = None) -> str:
    """Strict JSON, in which NaN is null and an infinity is the text "inf" or "-inf"."""
    return json.dumps(_plain(document), allow_nan=False, indent=indent) + "\n"


def sealed(document: Mapping[str, Any]) -> str:
    """As JSON with a checksum. A file without one is of the same format."""
    return to_json({**document, "sha256": sha256(to_json(document).encode()).hexdigest()})


def is_intact(document: Mapping[str, Any]) -> bool:
    rest = {key: value for key, value in document.items() if key != "sha256"}
    return sha256(to_json(rest).encode()).hexdigest() == document.get("sha256")


def _plain(value: Any) -> Any:
    if isinstance(value, np.ndarray) and np.isfinite(value).all():
        return value.tolist()
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, Mapping):
        return {key: _plain(each) for key, each in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(each) for each in value]
    if isinstance(value, float) and not math.isfinite(value):
        return None if math.isnan(value) else str(value)
    return value


def number_from(value: Any) -> Any:
    if isinstance(value, list):
        return [number_from(each) for each in value]
    return math.nan if value is None else float(value) if isinstance(value, str) else value


def _numbers(document: Mapping[str, Any]) -> dict[str, Any]:
    return {key: number_from(value) for key, value in document.items()}


def _fit_document(fit: Fit | None) -> dict[str, Any] | None:
    """In format 1 a fit has no labels, so they stand beside it."""
    names = [f.name for f in fields(Fit) if f.name[0] != "_" and f.name not in _LABELS]
    return {name: getattr(fit, name) for name in names} if fit else None


def _fit_from(document: Mapping[str, Any] | None) -> Fit | None:
    if document is None:
        return None
    present = [name for name in _FIT_ARRAYS if document[name] is not None]
    arrays = {name: np.array(document[name], dtype=float) for name in present}
    arrays["covariance"] = arrays["covariance"].reshape((len(document["parameters"]),) * 2)
    return Fit(**{**document, **arrays, "on_bounds": tuple(document["on_bounds"])})


def _roles_from(document: Mapping[str, Any] | None) -> Roles | None:
    def frozen(value: Any) -> Any:
        return tuple(map(frozen, value)) if isinstance(value, list) else value

    return Roles(*(frozen(document[each.name]) for each in fields(Roles))) if document else None


def _joint_from(document: Mapping[str, Any] | None) -> Joint | None:
    if not document:
        return None
    data_sets = tuple(DataSet(**each) for each in document["data_sets"])
    return Joint(data_sets, tuple(Law(**each) for each in document["laws"]))


def evidence_document(result: Evidence, folder: Path | None, shared_fit: Fit | None = None) -> Any:
    """With a folder, the posterior is written there and the document names its file."""
    document = {name: getattr(result, name) for name in _PLAIN_FIELDS}
    document |= {"log_z": result.log_z, "status": result.status, "cost": asdict(result.cost)}
    document |= {"reasons": result.reasons, "reason_kinds": result.reason_kinds}
    document |= {"notes": result.notes, "route": result.route}
    if folder is not None:
        # In format 1 every detail is a number, so those that are text have a place of their own.
        details = {k: v for k, v in result.details.items() if k != "route" or isinstance(v, str)}
        document["labels"] = {k: v for k, v in details.items() if isinstance(v, str)}
        document["details"] = {k: v for k, v in details.items() if not isinstance(v, str)}
        same = result.fit and shared_fit and result.fit.parameters == shared_fit.parameters
        document["fit"] = "model" if same else _fit_document(result.fit)
        document["posterior"] = write_posterior(folder, result) if result.draws else None
    return document


def evidence_from(
    document: Mapping[str, Any], folder: Path, shared_fit: Fit | None = None
) -> Evidence:
    plain = {name: document[name] for name in _PLAIN_FIELDS}
    plain["details"] = document.get("labels", {}) | _numbers(plain["details"])
    plain["error"] = None if plain["error"] is None else number_from(plain["error"])
    reasons, kinds = document["reasons"], document.get("reason_kinds")
    fit = shared_fit if document["fit"] == "model" else _fit_from(document["fit"])
    return Evidence(
        number_from(document["log_z"]),
        # Files from before 0.3 hold neither the kinds nor the route.
        reasons=tuple(map(sentence, reasons, kinds) if kinds else reasons),
        route=tuple(document.get("route", ())),
        notes=tuple(document["notes"]),
        cost=Cost(**_numbers(document["cost"])),
        fit=fit,
        **plain,
        **(read_posterior(folder, document["posterior"]) if document["posterior"] else {}),
    )


def comparison_document(
    results: Results, folder: Path | None = None, with_draws: bool = True
) -> dict[str, Any]:
    """The whole comparison; without a folder for posteriors, all but its arrays."""
    record, criteria = analysis_of(results).record, results.criteria
    models: dict[str, dict[str, Any]] = {}
    for name, summary in record.summaries.items():
        fit, value = summary.fit, analysis_of(results).value(name)
        # A saved file keeps each result as its method gave it; conflicts are found again on load.
        row = record.rows[name] if folder else results[name]
        models[name] = {
            "log_z": value.value,
            "error": value.error,
            "prior_odds": record.prior_odds[name],
            "factors": record.factors.get(name, {}),
            "priors": summary.priors,
            "data_fingerprint": summary.fingerprint,
            "parameters": fit and {k: [v, fit.errors[k]] for k, v in fit.parameters.items()},
            "derived": summary.derived,
            "intervals": summary.intervals,
            "units": summary.units,
            "labels": {name: getattr(fit, name) for name in _LABELS} if fit else {},
            "criteria": criteria.get(name),
            "maximum": summary.maximum,
            "ceiling": summary.ceiling,
            "loo": summary.loo,
            "methods": {
                method: evidence_document(
                    each if with_draws else replace(each, draws={}), folder, fit
                )
                | {"verdict": results.verdict(name, method)}
                for method, each in row.items()
            },
        }
        models[name] |= {"joint": asdict(summary.joint)} if summary.joint else {}
        if folder:
            models[name] |= {"fit": _fit_document(fit), "moments": moments(results, name)}
            models[name]["components"] = summary.components
            models[name]["roles"] = summary.roles and asdict(summary.roles)
            models[name]["causes"] = analysis_of(results).causes.get(name, {})
    for (name, method), unread in record.unread.items() if folder else ():
        models[name]["methods"][method]["posterior"] = unread.entry
    passing = {each.remark for each in record.unread.values()} if folder else set()
    return {
        "format": "marglik.comparison" if folder else "marglik.summary",
        "format_version": FORMAT_VERSION,
        "status": standing(results),
        "best": results.best,
        "ties": results.ties,
        "undecided": results.undecided,
        "probabilities": results.probabilities,
        "by": {each: [*results.by(each).items()] for each in factor_names(record.factors)},
        "conclusion": " ".join(conclusion(results)),
        "warnings": results.warnings,
        # The warnings that cannot be worked out again from the fits.
        "cautions": [each for each in record.warnings if each not in passing],
        "notes": [each for each in record.notes if each not in passing],
        "seed": record.seed,
        "tolerance": analysis_of(results).tolerance,
        "tolerance_is_default": record.tolerance is None,
        "models": models,
    }


def json_path(path: Path, name: str = _FILE_NAME) -> Path:
    """The file that a path means: a folder means the file of this name in it."""
    return path / name if path.is_dir() or not (path.suffix or path.exists()) else path


def save(results: Results, path: Path) -> None:
    record = analysis_of(results).record
    for name, target in record.targets.items():
        if target.curves:  # its averaged curve is stored; nothing else calls a function
            record.require_unchanged(name)
    of_disagreements(results)  # worked out now, so that a loaded report can show them
    path = json_path(path)
    folder = path.with_name(f"{path.stem}.posteriors")
    try:
        document, failure = comparison_document(results, folder), None
    except MarglikError as error:  # the numbers are worth keeping without the draws
        document, failure = comparison_document(results, folder, with_draws=False), error
        document["notes"] = (*document["notes"], "The posteriors could not be saved.")
    write_text(path, sealed({**document, "posteriors": folder.name}))
    if failure:
        raise failure


def read_document(path: Path) -> Any:
    """The JSON in a file."""
    try:
        return json.loads(path.read_text(encoding="utf-8-sig"))
    except OSError as error:
        raise MarglikError(f"Cannot read {path}: {error.strerror}.") from None
    except (ValueError, RecursionError) as error:
        raise MarglikError(f"{path} is not a saved comparison: it is not JSON ({error}).") from None


def load(path: Path) -> Record:
    document = read_document(path := json_path(path))
    if not isinstance(document, dict) or document.get("format") != "marglik.comparison":
        raise MarglikError(f"{path} is not a comparison saved by .save() or --out.")
    if document.get("format_version") != FORMAT_VERSION:
        raise MarglikError(
            f"{path} has format version {document.get('format_version')}, and this release reads "
            f"up to {FORMAT_VERSION}. Upgrade marglik."
        )
    try:
        if "sha256" in document and not is_intact(document):
            edited = (
                f"{path.name} has been changed since it was saved, so its numbers may be wrong."
            )
            document["cautions"] = [*document["cautions"], edited]
        return _record_from(document, path.parent / Path(document["posteriors"]).name)
    except MarglikError:
        raise
    except (KeyError, TypeError, ValueError, AttributeError) as error:
        raise MarglikError(f"{path} is damaged: {type(error).__name__} {error}.") from None


def _record_from(document: Mapping[str, Any], folder: Path) -> Record:
    rows: dict[str, dict[str, Evidence]] = {name: {} for name in document["models"]}
    summaries, unread = {}, {}
    for name, model in document["models"].items():
        fit = _fit_from(model["fit"] and model["fit"] | model.get("labels", {}))
        derived = {key: tuple(number_from(pair)) for key, pair in model["derived"].items()}
        summaries[name] = Summary(
            model["priors"],
            model["data_fingerprint"],
            fit,
            _numbers(model["maximum"]),
            derived,
            _numbers(model["loo"]),
            model["moments"],
            model.get("units", {}),
            {key: tuple(each) for key, each in model.get("intervals", {}).items()},
            None if model.get("components") is None else np.array(model["components"], dtype=float),
            model.get("ceiling"),
            _roles_from(model.get("roles")),
            _joint_from(model.get("joint")),
        )
        for method, each in model["methods"].items():
            rows[name][method] = evidence_from({**each, "posterior": None}, folder, fit)
            try:
                if entry := each["posterior"]:
                    draws = read_posterior(folder, entry)
                    rows[name][method] = replace(rows[name][method], **draws)
            except MarglikError:
                unread[name, method] = _unread(entry, folder, f"{named(name)} by {method}")
        if "intervals" not in model:  # a file may hold only the draws
            summaries[name] = replace(summaries[name], intervals=intervals(rows[name], fit, {}))
    odds = {name: model["prior_odds"] for name, model in document["models"].items()}
    missing = [each.remark for each in unread.values() if not each.is_damaged]
    damaged = [each.remark for each in unread.values() if each.is_damaged]
    return Record(
        rows,
        summaries,
        odds,
        _tolerance(document),
        document["seed"],
        notes=(*document["notes"], *missing),
        warnings=(*document["cautions"], *damaged),
        unread=unread,
        factors={name: dict(each.get("factors", {})) for name, each in document["models"].items()},
        causes={
            name: {method: _numbers(each) for method, each in model.get("causes", {}).items()}
            for name, model in document["models"].items()
        },
    )


def _tolerance(document: Mapping[str, Any]) -> float | None:
    """In a file that does not say who chose it, any but the default value was the user's."""
    tolerance = document["tolerance"]
    return (
        None if document.get("tolerance_is_default", tolerance == DEFAULT_TOLERANCE) else tolerance
    )


def _unread(entry: Mapping[str, Any], folder: Path, owner: str) -> Unread:
    name = Path(entry["file"]).name
    if not (folder / name).exists():
        return Unread(entry, f"The posterior of {owner} is missing from {folder.name}.", False)
    remark = (
        f"{folder.name}/{name} is damaged or cannot be read, so the draws of {owner} are left "
        "out. The evidences are as they were saved."
    )
    return Unread(entry, remark, True)

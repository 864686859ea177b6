"""Which noise a one-line study gives its data."""

from dataclasses import dataclass, field, replace

import numpy as np

from marglik.common.arrays import Array
from marglik.common.errors import MarglikError
from marglik.model.curve.noise import size_of_a_count
from marglik.model.data import Data
from marglik.readers.counts import find_counts, measured_range
from marglik.readers.raw import Raw
from marglik.studies.scaling import prior
from marglik.studies.sources import Spec, load_data, load_raw
from marglik.studies.study import has_unit_counts

#: What may be wrong with Gaussian errors, each with the settings that allow for it. Smoothing
#: leaves a correlation that falls faster than that of the first order.
_REMEDIES: dict[str, Spec] = {
    "scaled": {},
    "student-t": {"type": "student-t", "nu": "LogUniform(1, 30)"},
    "autoregressive": {"type": "autoregressive", "rho": "Uniform(-1, 1)"},
    "autoregressive-4": {"type": "autoregressive", "rho": ["Uniform(-1, 1)"] * 4},
}
# Correctness: y over an error made from y is smoother than the noise, so noise with a long memory
# would win on any such data. These priors of a first order still allow for rebinning. Smoothing
# leaves the variance of a broad average as it was, so the scale must not follow it down.
_SHORT_MEMORY = {"rho": "Uniform(-0.7, 0.7)", "scale": "LogUniform(0.6, 30)"}
# Correctness: the mean product of the signs of their second differences, from which errors are so.
_FOLLOWING = 0.3
# Correctness: errors of √N serve for counts if no more than this share of the bins hold under so
# many. From 5 counts on, they lose to Poisson's law on its own data, and below that they may win.
_SPARSE_SHARE, _FEWEST_COUNTS = 0.05, 5
# Errors that are off by more than this are not errors of these data.
_SCALE = "LogUniform(0.1, 30)"
NOISES = ("auto", "gaussian", "poisson", "proportional", "negative-binomial", *_REMEDIES)
# Correctness: points needed to compare the scatter of the highest third with that of the lowest,
# and the factor between them past which constant noise is no model.
_FEWEST_POINTS, _UNEVEN = 45, 3.0
_GROWS = (
    "The scatter is {:.0f} times as large where y is high as where it is low, but the noise was "
    "taken as constant, which can invent components. Give errors, or try --noise proportional "
    "or --noise poisson."
)


@dataclass(frozen=True)
class NoiseChoice:
    source: Spec
    kind: str = "gaussian"
    notes: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    #: Further keys of the study's [noise] table.
    settings: Spec = field(default_factory=dict)

    @property
    def is_positive(self) -> bool:
        """Whether a curve below 0 is impossible."""
        return self.kind != "gaussian"

    @property
    def table(self) -> Spec:
        return ({"type": self.kind} if self.is_positive else {}) | self.settings


def choose_noise(source: Spec, wanted: str) -> NoiseChoice:
    if wanted == "negative-binomial":
        return _overdispersed(source)
    if wanted in _REMEDIES:
        chosen = choose_noise(source, "auto")
        if chosen.kind == "poisson" and _is_sparse(load_data(chosen.source)):
            chosen = choose_noise(source, "gaussian")
        chosen = _made_gaussian(chosen, f"The noise is {wanted}, and its size is fitted.")
        return replace(chosen, settings=remedy(wanted, load_data(chosen.source)))
    has_errors = "cov" in source or source.get("errors", "counts") not in ("counts", "file", "none")
    if has_errors and wanted in ("poisson", "proportional"):
        raise MarglikError(
            f"--noise {wanted} sets the errors itself. Leave out --errors and --cov."
        )
    if wanted == "proportional":
        note = "The noise is proportional: the errors are a fitted share of the curve."
        return NoiseChoice(source | {"errors": "none"}, wanted, [note])
    raw, insist = load_raw(source), wanted == "poisson" or source.get("errors") == "counts"
    may_count = insist or not {"errors", "cov"} & source.keys()
    counts = find_counts(raw, insist) if may_count and wanted != "gaussian" else None
    if counts or (insist and wanted != "gaussian"):
        source, notes = source | {"errors": "counts"}, []
        if counts:
            notes.append(f"The noise is Poisson, with empty bins kept: {counts.how}.")
            notes += [] if insist else ["--noise sets another."]
        if counts and (ends := measured_range(raw, counts.counts)):
            low, high = source.get("range", ends)
            within = [max(low, ends[0]), min(high, ends[1])]
            if within[0] < within[1] and within != list(source.get("range", ())):
                source["range"] = within
                notes.append(f"The record is padded with zeros outside {ends[0]:g} to {ends[1]:g}.")
        return NoiseChoice(source, "poisson", notes)
    is_constant = (raw.sigma is None and raw.runs is None and not has_errors) or source.get(
        "errors"
    ) == "none"
    if not is_constant:
        return NoiseChoice(source)
    note = "The noise is Gaussian, of one unknown size, as the data have no errors."
    growth = _growth(raw)
    return NoiseChoice(source, notes=[note], warnings=[_GROWS.format(growth)] * (growth > _UNEVEN))


def remedy(name: str, data: Data) -> Spec:
    """Return the table of a noise that allows for more than the data's own errors."""
    if name == "autoregressive-4" and _errors_follow_y(data):
        raise MarglikError(
            "These errors were made from y itself, so autoregressive-4 noise would win on any "
            "data. Use autoregressive, or give --errors."
        )
    table = _REMEDIES[name] | ({} if data.sigma is None else {"scale": _SCALE})
    return table | (_SHORT_MEMORY if "rho" in table and _errors_follow_y(data) else {})


def _errors_follow_y(data: Data) -> bool:
    """Whether each error rises and falls with its own point's noise, as √y does."""
    if data.sigma is None or data.x.ndim > 1:
        return False
    order = np.argsort(data.x, kind="stable")
    signs = np.sign(np.diff([data.y[order], data.sigma[order]], 2))
    return bool(np.mean(signs[0] * signs[1]) > _FOLLOWING)


def other_noises(chosen: NoiseChoice, data: Data) -> dict[str, Spec]:
    """Return the tables of the noises whose evidences compare with that of the chosen one."""
    names = [name for name in _REMEDIES if name == "scaled" or data.cov is None]
    if data.sigma is None or "scale" in chosen.settings:
        names.remove("scaled")
    if _errors_follow_y(data) and "autoregressive-4" in names:
        names.remove("autoregressive-4")
    found = {name: remedy(name, data) for name in names}
    overdispersed = {"negative-binomial": {"type": "negative-binomial"} | _dispersion(data)}
    if chosen.kind != "poisson":  # whole numbers without errors may be counts that scatter more
        may_count = data.sigma is None and (data.y >= 0).all() and not (data.y % 1).any()
        return found | (overdispersed if may_count else {})
    if not has_unit_counts(data):  # their probabilities are no densities of y
        return {}
    # Counts are independent, so a pattern in their residuals is the curve's fault.
    kept = [] if _is_sparse(data) else ["scaled", "student-t"]
    return overdispersed | {name: found[name] for name in kept}


def as_gaussian(chosen: NoiseChoice, data: Data) -> NoiseChoice | None:
    """Return Gaussian errors for many counts times a factor, to which other noises compare."""
    if chosen.kind != "poisson" or has_unit_counts(data) or _is_sparse(data):
        return None
    note = "y is counts times a factor, but misfits as such, so its errors are Gaussian, from √N."
    return _made_gaussian(chosen, note)


def _made_gaussian(chosen: NoiseChoice, note: str) -> NoiseChoice:
    """With this note in the place of its own. One on the range that was kept still holds."""
    kept = [each for each in chosen.notes if "padded" in each]
    return replace(chosen, kind="gaussian", notes=[note, *kept])


def _dispersion(data: Data) -> Spec:
    """From a scatter of thrice the mean, to a variance a tenth over Poisson's at the top."""
    return {"alpha": prior("LogUniform", 0.1, max(1e4, 10 * float(data.y.max())))}


def _is_sparse(data: Data) -> bool:
    counts = data.y if data.sigma is None else data.y / size_of_a_count(data.y, data.sigma)
    return bool(np.mean(counts < _FEWEST_COUNTS) > _SPARSE_SHARE)


def _overdispersed(source: Spec) -> NoiseChoice:
    """Without errors, counts that scatter too much cannot be told from counts with a factor."""
    if "cov" in source or source.get("errors", "counts") not in ("counts", "file", "none"):
        raise MarglikError(
            "--noise negative-binomial sets the errors. Leave out --errors and --cov."
        )
    counts = find_counts(load_raw(source), insist=True)
    if counts and not np.allclose(counts.sizes, 1):
        raise MarglikError(
            "--noise negative-binomial needs the counts as they were measured, and these have been "
            "multiplied by a factor. Divide that out."
        )
    chosen = choose_noise(source, "poisson")
    notes = [each.replace("is Poisson", "is negative binomial") for each in chosen.notes]
    settings = _dispersion(load_data(chosen.source))
    return replace(chosen, kind="negative-binomial", notes=notes, settings=settings)


def _growth(raw: Raw) -> float:
    """By fourth differences, which a smooth curve hardly adds to."""
    known = np.isfinite(raw.x + raw.y)
    y: Array = raw.y[known][np.argsort(raw.x[known], kind="stable")]
    if len(y) < _FEWEST_POINTS:
        return 1.0
    order = np.argsort(np.abs(np.convolve(y, np.ones(5), "valid")))
    low, _, high = map(np.median, np.array_split(np.abs(np.diff(y, 4))[order], 3))
    return float(high / low) if low else 1.0

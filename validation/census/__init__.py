"""Everyday PyMC models on simulated data, by the closed form that applies and `importance`."""

import json
import os
import warnings
from dataclasses import dataclass
from math import isnan, nan
from pathlib import Path

import marglik as ml
from marglik.comparison.scoring import is_wrong
from marglik.model.declarations.model import target_of
from validation.census import fields, latent, multilevel, regressions, second_set, series
from validation.census.declaring import Skipped, models_in
from validation.pages import in_parallel, markdown, publish

#: Each set has its own table and must meet the criterion by itself.
SETS = {
    "Everyday models": models_in(regressions, multilevel, latent, series, fields),
    "A second set": models_in(second_set),
}
MODELS = {name: function for models in SETS.values() for name, function in models.items()}
TRUTHS = Path(__file__).with_name("truths.json")
#: The criterion: this share is ok within this many CPU seconds each, and none is ok but wrong.
SHARE, SECONDS = 0.9, 60
LARGEST_TRUTH_ERROR = 0.02
HEADER = (
    "model",
    "kind",
    "parameters",
    "closed form",
    "its miss",
    "miss of `importance`",
    "seconds",
)


@dataclass(frozen=True)
class Outcome:
    """One method on one model."""

    method: str = ""
    status: str = "failed"
    miss: float = nan
    error: float | None = None
    is_wrong: bool = False
    reasons: str = ""

    @property
    def is_right(self):
        return self.status == "ok" and not self.is_wrong

    def __str__(self):
        if isnan(self.miss):
            return self.status
        error = "" if self.error is None else f" ± {self.error:.2f}"
        return f"{self.miss:+.2f}{error}, {'**ok but wrong**' if self.is_wrong else self.status}"


@dataclass(frozen=True)
class Row:
    """The quick pair on one model."""

    name: str
    closed: Outcome
    sampled: Outcome
    parameters: int | str = ""
    seconds: float = 0.0

    @property
    def is_ok(self):
        return (self.closed.is_right or self.sampled.is_right) and self.seconds < SECONDS

    @property
    def is_wrong(self):
        return self.closed.is_wrong or self.sampled.is_wrong

    def cells(self):
        method = self.closed.method and f"`{self.closed.method}`"
        about = f"`{self.name}`", MODELS[self.name].kind, self.parameters
        return *about, method, self.closed, self.sampled, f"{self.seconds:.1f}"


def declared(name):
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Data in .* contains missing values")
        return MODELS[name]()


def store_truths(names):
    stored = json.loads(TRUTHS.read_text("utf-8")) if TRUTHS.exists() else {}
    for name in names:
        try:
            truth = declared(name)[1]()
        except Skipped as reason:
            print(f"{name}: skipped, as {reason}", flush=True)
            continue
        print(f"{name}: {truth['log_z']} ± {truth['error']}", flush=True)
        if not truth["error"] <= LARGEST_TRUTH_ERROR:
            raise SystemExit(f"The truth of {name} is too rough to store: {truth}")
        stored[name] = truth
        kept = {each: stored[each] for each in MODELS if each in stored}
        TRUTHS.write_text(json.dumps(kept, indent=1) + "\n", "utf-8")


def cpu_seconds():
    """Those of this process and of its finished children, such as a compiler."""
    return sum(os.times()[:4])


def raised(error, method=""):
    return Outcome(method, f"raised {type(error).__name__}", reasons=str(error))


def outcome(model, method, truth):
    try:
        found = ml.evidence(model, method, seed=1, progress=False)
    except Exception as error:
        return raised(error, method)
    miss = found.log_z - truth["log_z"]
    wrong = is_wrong(found.status, miss, found.error, truth["error"])
    return Outcome(method, found.status, miss, found.error, wrong, " ".join(found.reasons))


def run(name):
    truth = json.loads(TRUTHS.read_text("utf-8"))[name]
    try:
        written = declared(name)[0]
        start = cpu_seconds()
        model = ml.from_pymc(written, potentials="likelihood" if written.potentials else None)
        target = target_of(model)
        form = (
            "laplace" if ml.methods.IntegratedLaplace().obstacle(target) else "integrated-laplace"
        )
    except Skipped as reason:
        return Row(name, Outcome(status=f"skipped, as {reason}"), Outcome(status="skipped"))
    except Exception as error:
        return Row(name, raised(error), raised(error))
    closed, sampled = outcome(model, form, truth), outcome(model, "importance", truth)
    return Row(name, closed, sampled, len(target.parameters), cpu_seconds() - start)


def table(rows):
    return markdown(HEADER, [row.cells() for row in rows])


def attempted(rows):
    return [row for row in rows if row.sampled.status != "skipped"]


def summary(title, rows):
    tried = attempted(rows)
    skipped = f" {len(rows) - len(tried)} more skipped." if len(tried) < len(rows) else ""
    return (
        f"{title}: {sum(row.is_ok for row in tried)} of {len(tried)} ok within {SECONDS} s, and "
        f"{sum(row.is_wrong for row in tried)} ok but wrong. At any speed, the closed form is ok "
        f"and right on {sum(row.closed.is_right for row in tried)}, and `importance` on "
        f"{sum(row.sampled.is_right for row in tried)}.{skipped}"
    )


def is_unmet(rows):
    tried = attempted(rows)
    return any(row.is_wrong for row in tried) or sum(row.is_ok for row in tried) < SHARE * len(
        tried
    )


def main():
    results = {title: list(in_parallel(run, models)) for title, models in SETS.items()}
    parts = [f"{summary(title, rows)}\n\n{table(rows)}" for title, rows in results.items()]
    publish("validation.md", "census", "\n\n".join(parts))
    return any(is_unmet(rows) for rows in results.values())

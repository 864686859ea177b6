"""The commands' counts on simulated records: imperfect ones, and clean ones that are hard."""

import contextlib
import io
import json
import re
import tempfile
import time
from collections import Counter
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from marglik.cli import main as marglik
from validation.counts.simulated import drawn
from validation.pages import in_parallel, markdown, publish

#: Raise this after any change that these records prompted, so that they are fresh again.
FIRST_SEED = 3000
SIZES = {"imperfect": 200, "no candidate": 50, "clean": 60}
#: The options that leave each command only its usual models.
USUAL = {
    "peaks": ["--shape", "gaussian", "--no-step", "--background", "2"],
    "muon": ["--damping", "exponential"],
    "lifetime": ["--no-scatter"],
    "fcs": ["--no-blinking"],
}
#: Words by which a warning names a cause.
CAUSE = re.compile("rests on the shape|residuals|outlier|misfits|A further species is doubtful")


@dataclass(frozen=True)
class Outcome:
    command: str
    faults: frozenset
    truth: int
    found: int
    probability: float
    warnings: str
    best: str
    seconds: float
    has_causes: bool

    @property
    def is_right(self):
        return self.found == self.truth

    @property
    def is_warned(self):
        return bool(CAUSE.search(self.warnings))

    @property
    def is_confidently_wrong(self):
        return not self.is_right and self.probability > 0.95 and not self.is_warned


def run(case):
    group, seed, is_usual = case
    command, faults, record = drawn(group, seed)
    is_counted = len(record.columns) == 2 and not np.any(record.columns[1] % 1)
    usual = [*USUAL.get(command, ()), "--noise", "poisson" if is_counted else "gaussian"]
    began = time.process_time()
    with tempfile.TemporaryDirectory() as folder, contextlib.redirect_stdout(io.StringIO()) as out:
        np.savetxt(file := Path(folder, "simulated.txt"), np.column_stack(record.columns))
        options = ["--methods", "laplace,importance", "--json", "--quiet", "--workers", "1"]
        if record.other:
            np.savetxt(other := Path(folder, "other.txt"), np.column_stack(record.other[1]))
            options += [record.other[0], str(other)]
        marglik([command, str(file), *options, *usual * is_usual])
    result, counts = json.loads(out.getvalue()), Counter()
    for name, model in result["models"].items():
        counts[model["factors"]["N"]] += result["probabilities"][name] or 0.0
    ((found, probability),) = counts.most_common(1)
    warnings, seconds = " ".join(result["warnings"]), time.process_time() - began
    has_causes = any("departure from the usual model" in note for note in result["notes"])
    outcome = found, probability, warnings, result["best"], seconds, has_causes
    return Outcome(command, faults, record.count, *outcome)


def study(group, is_usual=False, known=None):
    """The outcomes of a group. Those `known` that compared only usual models are not run again."""
    cases = [(group, FIRST_SEED + at, is_usual) for at in range(SIZES[group])]
    kept = {at: each for at, each in enumerate(known or ()) if not each.has_causes}
    fresh = iter(in_parallel(run, [case for at, case in enumerate(cases) if at not in kept]))
    outcomes = []
    for at, case in enumerate(cases):
        outcomes.append(kept.get(at) or next(fresh))
        if not outcomes[-1].is_right:
            print(case, outcomes[-1], flush=True)
    return outcomes


def row(name, outcomes):
    wrong = [each for each in outcomes if not each.is_right]
    warned = sum(each.is_warned for each in wrong)
    sure = sum(each.is_confidently_wrong for each in wrong)
    seconds = f"{np.median([each.seconds for each in outcomes]):.0f}"
    right = len(outcomes) - len(wrong)
    return [name, len(outcomes), right, warned, len(wrong) - warned - sure, sure, seconds]


def main():
    found = {group: study(group) for group in SIZES}
    found["clean, without causes"] = study("clean", True, found["clean"])
    header = ["records", "number", "right", "wrong, warned", "wrong, under 95%"]
    header += ["wrong, sure, unwarned", "median seconds"]
    publish("validation.md", "counts", markdown(header, [row(*pair) for pair in found.items()]))
    right = {name: np.mean([each.is_right for each in every]) for name, every in found.items()}
    is_sure = any(each.is_confidently_wrong for each in found["imperfect"] + found["no candidate"])
    return is_sure or right["imperfect"] < 0.9 or right["clean"] < right["clean, without causes"]

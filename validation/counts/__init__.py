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
FIRST_SEED = 0
SIZES = {"imperfect": 200, "no candidate": 50, "clean": 60}
#: The options that leave each command only its usual models.
USUAL = {
    "peaks": ["--shape", "gaussian", "--no-step"],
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
    return Outcome(
        command, faults, record.count, found, probability, warnings, result["best"], seconds
    )


def main():
    rows, found = [], {}
    for group, is_usual in (*((group, False) for group in SIZES), ("clean", True)):
        cases = [(group, FIRST_SEED + at, is_usual) for at in range(SIZES[group])]
        found[group, is_usual] = every = list(in_parallel(run, cases))
        wrong = [each for each in every if not each.is_right]
        for case, each in zip(cases, every, strict=True):
            print(*[] if each.is_right else [case, each], end="\n" * (not each.is_right))
        warned, bold = (
            sum(getattr(e, key) for e in wrong) for key in ("is_warned", "is_confidently_wrong")
        )
        name = f"{group}, usual models only" if is_usual else group
        rows.append(
            [name, len(every), len(every) - len(wrong), warned, len(wrong) - warned - bold, bold]
        )
    header = [
        "Records",
        "Number",
        "Right",
        "Wrong, warned",
        "Wrong, under 95%",
        "Wrong, sure, unwarned",
    ]
    publish("validation.md", "counts", markdown(header, rows))
    right = {key: np.mean([each.is_right for each in every]) for key, every in found.items()}
    is_worse = right["clean", False] < right["clean", True] - 0.02
    return right["imperfect", False] < 0.9 or is_worse or any(row[-1] for row in rows[:2])

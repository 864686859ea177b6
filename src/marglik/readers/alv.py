"""ALV correlators' .ASC files. Lags are in ms and curves decay to 0."""

import re

import numpy as np

from marglik.readers.raw import Layout, Raw
from marglik.readers.sections import find_line, numbers_after


def matches(lines: list[str]) -> bool:
    return lines[0].lstrip('" ').startswith("ALV-")


def read(lines: list[str], layout: Layout) -> list[Raw]:
    heading = find_line(lines, '"?Correlation')
    titles = [title.strip('" ') for title in "".join(lines[heading + 1 : heading + 2]).split("\t")]
    has_runs = titles[0].startswith("Lag")
    table = numbers_after(lines, heading + has_runs)
    lag, curves = table[:, 0] / 1000, table[:, 1:].T
    if has_runs:
        # Each channel has its average and then its runs. The average is taken afresh.
        starts = [at for at, title in enumerate(titles[1:]) if title.startswith("Average")]
        channels = [part[1:] if len(part) > 1 else part for part in np.split(curves, starts[1:])]
    else:
        channels = [curve[None] for curve in curves]
    used = [(at, runs[runs.any(axis=1)]) for at, runs in enumerate(channels) if runs.any()]
    found = [Raw.of_runs(f"correlation {at}", lag, runs) for at, runs in used]
    deviations = [at for at, line in enumerate(lines) if re.match('"?StandardDeviation', line)]
    if deviations and len(found) == 1 and not has_runs:
        sigma = numbers_after(lines, deviations[0])[:, 1]
        if len(sigma) == len(lag) and sigma.any():
            return [Raw(found[0].label, lag, found[0].y, sigma)]
    return found

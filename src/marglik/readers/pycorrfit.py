"""PyCorrFit .csv exports. Lags are in seconds and curves decay to 0."""

from marglik.readers.raw import Layout, Raw
from marglik.readers.sections import find_line, numbers_after


def matches(lines: list[str]) -> bool:
    return lines[0].lstrip('"').startswith("#") and "PyCorrFit" in lines[0]


def read(lines: list[str], layout: Layout) -> list[Raw]:
    heading = find_line(lines, r'"?#\s*(Lag time|Channel \(tau)')
    table = numbers_after(lines, heading)  # it ends at the comment before the traces
    # What the program calls weights are standard deviations.
    weighted = "Weights" in lines[heading] and table.shape[1] == 5
    return [Raw("correlation", table[:, 0], table[:, 1], table[:, 4] if weighted else None)]

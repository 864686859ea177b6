"""PicoQuant .cor exports. After an index column, lags are in seconds and curves decay to 0."""

from marglik.common.errors import MarglikError
from marglik.readers.raw import Layout, Raw
from marglik.readers.sections import find_line, numbers_after


def matches(lines: list[str]) -> bool:
    return lines[0].startswith("TTTR Correlator Export")


def read(lines: list[str], layout: Layout) -> list[Raw]:
    heading = find_line(lines, "taustep")
    table = numbers_after(lines, heading, least_columns=3)
    names = lines[heading].split()[2:]
    if len(names) != table.shape[1] - 2:
        raise MarglikError(f"line {heading + 1} names other columns than follow it.")
    curves = zip(names, table[:, 2:].T, strict=True)
    return [Raw(label, table[:, 1], curve) for label, curve in curves if curve.any()]

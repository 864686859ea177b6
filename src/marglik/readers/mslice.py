"""A cut saved by MSlice, whose comments give its axis and the range that was summed over."""

from dataclasses import replace

from marglik.readers.raw import Layout, Raw
from marglik.readers.sections import number_in, setting
from marglik.readers.table import read_text


def matches(lines: list[str]) -> bool:
    return lines[0].startswith("# MSlice Cut")


def read(lines: list[str], layout: Layout) -> list[Raw]:
    body = ["" if line.startswith("#") else line for line in lines]
    (raw, *_) = read_text(body, replace(layout, columns=(0, 1, 2)))
    named = setting(lines, r"#\s*\((.*)\) \(Signal\)")
    x_label = named[1] if named else "Energy transfer (meV)" * ('"DeltaE"' in lines[0])
    raw = replace(raw, x_label=x_label, y_label="Signal")
    if summed := setting(lines, r"#\s*Integration axis:\s*\|Q\|,([^,]+),([^,]+)"):
        return [raw.at_q(float(f"{(number_in(summed[1], 3) + number_in(summed[2], 3)) / 2:.6g}"))]
    return [raw]

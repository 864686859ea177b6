"""Formats that are known and not read. Some hold numbers that a table's reader would misread."""

import re

from marglik.common.errors import MarglikError

#: Bytes from the start of a file that show its format.
HEAD = 200_000
_FORMATS = (
    (
        rb"\A\s*##.*##\s*(XYDATA|DATA ?TABLE)\s*=\s*\(\w\+\+",
        "packed JCAMP-DX, in which each row holds one x and many y",
        "Export it as XY pairs or CSV",
    ),
    (rb"\A\s*VAMAS Surface Chemical", "VAMAS", "Export each region as text, as CasaXPS does"),
    (rb"\A\s*<.{0,2000}xrdMeasurements", "XRDML", "Export the scan as .xy or CSV"),
    (
        rb"\A.{0,200}\*IDENTIFICATION",
        "a Becker & Hickl SDT file",
        "Export the decay as ASCII from SPCM or SPCImage",
    ),
    (rb"\ACPYU?A ", "an Origin project", "Export the worksheet as CSV"),
    (rb"\A\x0e\x03\x13\x01", "HDF4", "Save it as NeXus in HDF5, or as ASCII, from Mantid"),
    (rb"\A# MSlice Slice", "an MSlice slice", "Save a cut for each Q"),
)


def refuse_unread(head: bytes) -> None:
    head = re.sub(rb"\A(\xef\xbb\xbf|\xff\xfe|\xfe\xff)", b"", head).replace(b"\x00", b"")
    for pattern, name, advice in _FORMATS:
        if re.match(pattern, head, re.DOTALL):
            raise MarglikError(f"it is {name}, a format that marglik does not read. {advice}.")

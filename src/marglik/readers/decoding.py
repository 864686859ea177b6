"""From a file's bytes to lines of text."""

import codecs
import re

from marglik.common.errors import MarglikError

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
# Typographic minus signs and spaces, full-width forms, and invisible marks.
_PLAIN = str.maketrans(
    {"\u2212": "-", "\u2013": "-", "\xa0": " ", "\u202f": " ", "\u2009": " "}
    | {chr(code + 0xFEE0): chr(code) for code in range(0x21, 0x7F)}
    | dict.fromkeys("\ufeff\u200b\u200e\u200f\x1a", "")
)


def lines_of(content: bytes, encoding: str | None) -> list[str]:
    text = plain(decode(content, encoding)).rstrip("\x00")
    if "\x00" in text:
        raise MarglikError(
            "it is binary, and not .npy, .xlsx or HDF5. Save it as text, or give its encoding."
        )
    return re.split(r"\r*\n|\r", text)


def plain(text: str) -> str:
    return text.translate(_PLAIN)


def decode(content: bytes, encoding: str | None) -> str:
    encoding = encoding or _marked_encoding(content)
    try:
        return content.decode(encoding or "utf-8")
    except LookupError:
        raise MarglikError(f"there is no text encoding {encoding!r}.") from None
    except UnicodeError as error:
        if encoding:
            raise MarglikError(
                f"it is not valid {encoding} ({error}). Give its encoding."
            ) from None
    # Numbers read the same in every legacy code page; only letters in titles can differ.
    return content.decode("cp1252", errors="replace")


def _marked_encoding(content: bytes) -> str | None:
    for mark, encoding in _MARKS:
        if content.startswith(mark):
            return encoding
    head = content[:2000]
    for offset, encoding in ((1, "utf-16-le"), (0, "utf-16-be")):
        if head[offset::2].count(0) > 0.4 * len(head) > 10 * head[1 - offset :: 2].count(0):
            return encoding
    return None

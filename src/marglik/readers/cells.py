"""Splitting lines of text into cells, and reading numbers however they are written."""

import csv
import re
from collections import Counter
from collections.abc import Iterable

from marglik.common.errors import MarglikError
from marglik.readers.raw import Layout

#: A number (NaN if it is marked missing), text, or None for an empty cell.
Cell = float | str | None
#: A line's number, its cells, and whether it is a comment.
Line = tuple[int, list[Cell], bool]

_SEPARATORS = ("\t", ";", ",", "|", " ")
_MISSING = {"nan", "-nan", "na", "n/a", "null", "none", "-", "--", "?", ".", "inf", "-inf", "+inf"}
_SHEET_ERROR = re.compile(r"#(N/A|NV|[A-Z/0]+[!?])")
_COMMENT = re.compile(r'\s*"?(#(?!N/A|NV|[A-Z/0]+[!?])|%|!|//)+')
_UNSPLIT = re.compile(r"^[-+.0-9eE]+[,;\t |]+[-+0-9]")
_LATE_COMMENT = re.compile(r"\s(#(?!N/A|NV|[A-Z/0]+[!?])|//).*")


def _pattern(decimal: str, grouping: str) -> re.Pattern[str]:
    whole = rf"(?:[0-9]+|[1-9][0-9]{{0,2}}(?:[{grouping} '’][0-9]{{3}})+)"
    return re.compile(
        rf"[-+]?(?=[.,]?[0-9])(?:{whole}(?:{decimal})?|{decimal})(?:[eEdD][-+]?[0-9]+)?"
    )


_NUMBER = {".": _pattern(r"\.[0-9]*", ","), ",": _pattern(",[0-9]+", ".")}
_TO_PYTHON = {
    ".": str.maketrans("dD", "ee", ", '’"),
    ",": str.maketrans("dD,", "ee.", ". '’"),
}


def cells_of(lines: list[str], layout: Layout) -> list[Line]:
    """Every line that is not empty, as cells."""
    separator = layout.separator
    if declared := re.fullmatch(r'"?sep=(.)"?', lines[0].strip(" "), re.IGNORECASE):
        separator, lines = separator or declared[1], ["", *lines[1:]]
    marked = []
    for number, line in enumerate(lines, 1):
        comment = _COMMENT.match(line)
        text = line[comment.end() :] if comment else _LATE_COMMENT.sub("", line)
        if text.strip():
            marked.append((number, text, bool(comment)))
    body = [text for _, text, comment in marked if not comment]
    separator = separator or _separator(body[:: max(1, len(body) // 200)])
    if separator == layout.decimal == "," and all(text.count(",") < 2 for text in body):
        separator = "\t"  # one column, with decimal commas
    split = [(number, _split(text, separator), comment) for number, text, comment in marked]
    rows = (row for _, row, comment in split if not comment)
    decimal = layout.decimal or decimal_mark(rows, separator)
    return [
        (number, [as_cell(text, decimal) for text in row], comment)
        for number, row, comment in split
        if any(row)
    ]


def _split(line: str, separator: str) -> list[str]:
    if separator == " ":
        return [cell.strip('"') for cell in re.findall(r'"[^"]*"|\S+', line)]
    if '"' not in line:
        return [cell.strip() for cell in line.split(separator)]
    try:
        return [
            c.strip() for c in next(csv.reader([line], delimiter=separator, skipinitialspace=True))
        ]
    except csv.Error:
        return [line]


def _bare(text: str) -> str:
    """Without a spreadsheet's mark for text, and with its ways to show a negative undone."""
    text = text.lstrip("'")
    if text[-1:] == ")" and text[:1] == "(":
        return f"-{text[1:-1]}"
    return f"-{text[:-1]}" if text[-1:] == "-" else text


def _looks_numeric(text: str) -> bool:
    return any(pattern.fullmatch(_bare(text)) for pattern in _NUMBER.values())


def _separator(sample: list[str]) -> str:
    """The one that makes most lines numbers, with the least text left over and the evenest rows."""

    def score(separator: str) -> tuple[int, int, bool]:
        rows = [_split(line, separator) for line in sample]
        words = [[cell for cell in row if cell and not _looks_numeric(cell)] for row in rows]
        kept = [at for at, row in enumerate(rows) if sum(map(bool, row)) - len(words[at]) > 1]
        clean = sum(not any(map(_UNSPLIT.search, words[at])) for at in kept)
        # Tabs that only align columns make rows of many lengths.
        usual = max(Counter(len(rows[at]) for at in kept).values(), default=0)
        return clean, -sum(len(words[at]) for at in kept), usual >= 0.75 * len(kept)

    return max(_SEPARATORS, key=score)


def decimal_mark(rows: Iterable[list[str]], separator: str | None) -> str:
    """The mark that the numbers themselves show, as `0,5` does and `1,234` does not."""
    votes: Counter[str] = Counter()
    doubtful = None
    for row in rows:
        for text in row:
            if "," in text or "." in text:
                marks = [mark for mark, rule in _NUMBER.items() if rule.fullmatch(_bare(text))]
                if len(marks) == 1:
                    votes[marks[0]] += 1
                elif marks and ("," in text or separator == ";"):
                    doubtful = text
        if votes.total() > 2000:
            break
    if doubtful and not votes:
        raise MarglikError(
            f"{doubtful!r} may have a decimal mark or a thousands separator. Say which mark is "
            'decimal with decimal="," or decimal="." (--decimal).'
        )
    return "," if votes[","] > votes["."] else "."


def as_cell(text: str, decimal: str) -> Cell:
    digits = _bare(text)
    if _NUMBER[decimal].fullmatch(digits):
        return float(digits.translate(_TO_PYTHON[decimal]))
    if text.lower() in _MISSING or _SHEET_ERROR.fullmatch(text):
        return float("nan")
    return text or None

"""Seeded mutations of our sample files and texts. Each must give data or a `MarglikError`, soon."""

import io
import random
import re
import tempfile
import time
import warnings
from collections import Counter
from functools import cache
from pathlib import Path

import numpy as np

import marglik as ml
from marglik.studies.expressions import parse_model, parse_prior
from marglik.studies.files import read_study
from marglik.studies.formula import formula_curve
from validation.pages import in_parallel, markdown, publish

#: Raise the first seed after mending what a run found, so that the next is on fresh inputs.
FIRST_SEED, INPUTS, _AT_A_TIME = 100_000, 100_000, 500
MOST_SECONDS = 20
_FIXTURES = Path(__file__).parent.parent / "tests/fixtures"
_CORRELATORS = (
    b'ALV-5000\n"Correlation (Multi)"\n"Lag"\t"Average"\t"1"\t"2"\n1\t2\t1\t3\n2\t3\t2\t4\n',
    b"Carl Zeiss ConfoCor3\nBEGIN FcsEntry1\nChannel = a\nCorrelationArray = 2 2\n1 2\n2 1\n",
    b"FLXA\nMode= 0 1\n[CorrelationFunction]\n1 0\n2 1.5\n3 1.1\n",
    b"TTTR Correlator Export\ntaustep tau/s G\n1 0.1 2\n2 0.2 1\n",
    b"# PyCorrFit\n# Lag time Weights\n1 2 3 4 5\n2 2 3 4 5\n",
)
_TEXTS = {
    "formula": (b"a * exp(-b * x) + sqrt(abs(x)) ^ 2 / (1 + pi)", b"arctan2(a, -x) - erf(b) * 1e3"),
    "prior": (b"Uniform(0, 1)", b"Truncated(Normal(mu=0, sigma=2), 0, 3)", b"LogUniform(1e-3, 5)"),
    "model": (
        b'(c + d.repeat(2, shared=["rate"])).share("level")',
        b"c * d + d.repeat(3).repeat(2)",
    ),
}
_PIECES = [
    *b"\n \r , ; \" ' # - + . = ( ) [ ] * ^ 0 -1 1e999 1e-999 nan inf 99999999999 x True".split(
        b" "
    ),
    *(b"", b" ", b"\t", b"\x00", b"\xff", "\u2212\u00b5\u0663".encode(), b"shape=99999999999"),
]
_WORD = re.compile(rb"[\w.+-]+")


@cache
def samples():
    """For each kind of input, the contents that are mutated."""
    import openpyxl

    files = sorted((_FIXTURES / "faults").iterdir())
    texts = [each.read_bytes() for each in files if each.suffix not in (".nxs", ".xlsx", ".toml")]
    table, book, array, sheet = (
        np.arange(1.0, 31).reshape(10, 3),
        openpyxl.Workbook(),
        io.BytesIO(),
        io.BytesIO(),
    )
    for row in [["t", "y", "error"], *table.tolist()]:
        book.active.append(row)
    book.save(sheet)
    np.save(array, table)
    return {
        # Most are cut short, so that a mutation often meets the header.
        "text file": [
            *(b"".join(each.splitlines(True)[:40]) for each in texts),
            texts[0],
            *_CORRELATORS,
        ],
        "binary file": [
            *(f.read_bytes() for f in files if f.suffix == ".nxs"),
            array.getvalue(),
            sheet.getvalue(),
        ],
        "study": [(_FIXTURES / "format-1/study.toml").read_bytes()],
        **_TEXTS,
    }


def mutated(content, rng, keep_length):
    for _ in range(rng.choice([1, 1, 2, 3, 6])):
        at, lines = rng.randrange(len(content) + 1), content.splitlines(True) or [b""]
        way = 0 if keep_length and rng.random() < 0.9 else rng.randrange(6)
        if way == 0:
            content = content[:at] + rng.randbytes(1) + content[at + 1 :]
        elif way == 1:
            content = content[:at] + rng.choice(_PIECES) + content[at + rng.randrange(6) :]
        elif way == 2 and (words := [*_WORD.finditer(content)]):
            word, other = (
                rng.choice(words),
                rng.choice([rng.choice(words)[0], *rng.sample(_PIECES, 2)]),
            )
            content = content[: word.start()] + other + content[word.end() :]
        elif way == 3:
            content = (
                content[:at]
                if rng.random() < 0.5
                else content[:at] + content[rng.randrange(at + 1) :]
            )
        else:
            line = lines.pop(rng.randrange(len(lines)))
            for _ in range(rng.randrange(3)):
                lines.insert(rng.randrange(len(lines) + 1), line)
            content = b"".join(lines)
    return content


def _use(kind, content, folder, rng):
    text, file = content.decode(errors="replace"), folder / "input"
    if kind == "formula":
        return formula_curve(text, {"a": ml.Uniform(0, 1), "b": 2.0})
    if kind == "prior":
        return parse_prior(text, "a")
    if kind == "model":
        unit = ml.Uniform(0, 1)
        return parse_model(
            text, {"c": ml.curves.constant(unit), "d": ml.curves.exponential(unit, unit)}
        )
    file.write_bytes(content)
    if kind == "study":
        return [study.models() for study in read_study(file)[0]]
    options = rng.choice(
        [{}, {}, {}, {"errors": "counts"}, {"by": 0}, {"columns": (0, 1)}, {"channel": 1}]
    )
    assert np.isfinite(ml.read(file, **options).y).all()


def outcome(seed, folder):
    """The kind of input; "data", "refused" or what went wrong; and the seconds that it took."""
    rng = random.Random(seed)
    (kind,) = rng.choices(list(samples()), [55, 15, 10, 7, 6, 7])
    content, began = (
        mutated(rng.choice(samples()[kind]), rng, kind == "binary file"),
        time.monotonic(),
    )
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            _use(kind, content, folder, rng)
        found = "data"
    except ml.MarglikError as error:
        # Only the binary formats' libraries may be the source of an unforeseen error.
        found = f"seed {seed}: {error}" if error.__cause__ and kind != "binary file" else "refused"
    except Exception as error:
        found = f"seed {seed}: {error!r}"
    seconds = time.monotonic() - began
    return kind, found if seconds < MOST_SECONDS else f"seed {seed}: {seconds:.0f} s", seconds


def run(seeds):
    with tempfile.TemporaryDirectory() as name:
        data = (_FIXTURES / "format-1/simulated.csv").read_bytes()
        (Path(name) / "simulated.csv").write_bytes(data)
        return [outcome(seed, Path(name)) for seed in seeds]


def faults(outcomes):
    return [found for _, found, _ in outcomes if found not in ("data", "refused")]


def main():
    starts = range(FIRST_SEED, FIRST_SEED + INPUTS, _AT_A_TIME)
    parts = in_parallel(run, [range(start, start + _AT_A_TIME) for start in starts])
    outcomes, rows = [each for part in parts for each in part], []
    for kind in samples():
        own = [each for each in outcomes if each[0] == kind]
        counts, slowest = Counter(each[1] for each in own), max(each[2] for each in own)
        rows.append(
            [
                kind,
                f"{counts['data']:,}",
                f"{counts['refused']:,}",
                len(faults(own)),
                f"{slowest:.2g}",
            ]
        )
    print(*faults(outcomes)[:50], sep="\n")
    header = ["input", "read", "refused", "anything else", "most seconds"]
    publish("validation.md", "fuzz", f"{INPUTS:,} inputs.\n\n{markdown(header, rows)}")
    return bool(faults(outcomes))

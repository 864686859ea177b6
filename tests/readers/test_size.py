import json
import os
import subprocess
import sys

import numpy as np
import pytest

import marglik as ml
from marglik.readers import formats, large
from marglik.readers.raw import Layout
from validation import fuzz, limits


def test_files_that_crash_the_hdf5_library_are_refused():
    assert fuzz.faults(fuzz.run([1954, 8361])) == []


def test_a_short_fuzz_run():
    outcomes = fuzz.run(range(10**6, 10**6 + 1200))
    assert fuzz.faults(outcomes) == []
    assert len({each[:2] for each in outcomes}) == 2 * len(fuzz.samples())


@pytest.mark.skipif(sys.platform != "linux", reason="The cap on memory needs Linux.")
def test_every_limit_refuses_within_a_cap_on_memory_and_time():
    settings = os.environ | {"OPENBLAS_NUM_THREADS": "1"}
    done = subprocess.run(
        [sys.executable, "-m", "validation.limits"], env=settings, capture_output=True
    )
    for name, (said, _) in json.loads(done.stdout).items():
        assert said.startswith("MarglikError") and limits.CASES[name][0] in said, (name, said)


ROWS = [f"{0.5 * at},{np.sin(at):.5f},0.{at % 9 + 1}" for at in range(1500)]


def with_row(row):
    return "\n".join([*ROWS[:900], row, *ROWS[900:]])


@pytest.mark.parametrize(
    ("text", "is_clean"),
    [
        ("# a title\nTime (ns),y,error\n" + "\n".join(ROWS) + "\nTotal,1,2\n", True),
        ("t;y;e\r\n" + "\r\n".join(ROWS).replace(",", ";").replace(".", ","), True),
        ("\n".join(f"  {row}" for row in ROWS).replace(",", "   "), True),
        ("\n".join([*ROWS, "", *ROWS[:9]]), True),
        (with_row("450,nan,inf"), True),
        ("\n".join([*ROWS, "", *ROWS]), False),
        (with_row("450,,1"), False),
        (with_row("450,1,1 # late"), False),
        (with_row("450,1.2.3,1"), False),
        (with_row("450,1,1,1"), False),
    ],
    ids=range(10),
)
@pytest.mark.filterwarnings("ignore::UserWarning")
def test_the_quick_way_gives_what_the_plain_way_does(tmp_path, monkeypatch, text, is_clean):
    def read():
        try:
            data = ml.read(tmp_path / "a.csv")
        except ml.MarglikError as error:
            return str(error)
        return data.x.tolist(), data.y.tolist(), data.sigma.tolist(), data.notes, data.x_label

    (tmp_path / "a.csv").write_bytes(text.encode())
    assert bool(large.clean_block(text.encode(), Layout())) == is_clean
    quick = read()
    monkeypatch.setattr(formats, "clean_block", lambda *_: None)
    assert quick == read()

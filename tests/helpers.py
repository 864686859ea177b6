import json
import re
import shlex
from pathlib import Path

import numpy as np
import pytest

import marglik as ml
from marglik.cli import main
from marglik.known_answers import fits, likelihoods
from marglik.known_answers.integrals import simulated
from marglik.readers.public_data import missing_files

ROOT = Path(__file__).parent.parent
FIXTURES = ROOT / "tests" / "fixtures"
U = ml.Uniform
X = np.linspace(0.05, 10, 120)
SMALL = [each for each in likelihoods.ENTRIES + fits.ENTRIES if "dimension" not in each.tags]
QUICK = ["laplace", "importance"]


def two_decays(seed=0, sigma=0.01):
    return simulated(X, 0.5 * np.exp(-0.4 * X) + 0.4 * np.exp(-3 * X), sigma, seed)


def decay_models(data=None, counts=(1, 2, 3), scale=1.0):
    line = ml.curves.exponential(U(0, scale), U(0.01 / scale, 20 / scale))
    return {f"N={n}": line.repeat(n).given(data or two_decays()) for n in counts}


def problem(name):
    found = ml.problems[name]
    if missing_files(found.files):
        pytest.skip("MARGLIK_DATA does not name the folder of real data")
    return found


def solved(case):
    return case[0], case[1]()


def assert_right(result, truth, slack=0.0):
    """The one statistical check: ok, within four errors, and not hiding behind a wide one."""
    assert result.status == "ok", result.reasons
    assert result.error <= 0.4
    assert abs(result.log_z - truth) <= 4 * result.error + slack + 1e-9


def assert_solves(name, method, seed=1):
    found = problem(name)
    result = ml.evidence(found.model(), method, seed=seed)
    assert_right(result, found.log_z, found.error)
    return result


def said(result):
    return " ".join(result.reasons)


def code_blocks(page):
    return re.findall(r"^```(\w+)\n(.*?)^```", page.read_text("utf-8"), re.DOTALL | re.MULTILINE)


def run_example(language, text, names):
    """Run one block of a page in the current folder, with the names that earlier ones left."""
    if language == "python":
        exec(compile(text, "example", "exec"), names)  # noqa: S102
    elif language == "toml":
        Path("example.toml").write_text(text)
        assert main(["compare", "example.toml"]) == 0
    else:
        for line in re.findall(r"^marglik (.*)", text, re.MULTILINE):
            assert main(shlex.split(line)) == 0


def numbers(result):
    return result.to_frame().drop(columns="seconds", errors="ignore")


def printed(capsys, *arguments):
    assert main(list(map(str, arguments))) == 0
    return json.loads(capsys.readouterr().out)


def assert_quick_pair(model, truth):
    """Both right and ok, on a problem whose truth is good to 0.02."""
    laplace = ml.evidence(model, "laplace")
    assert laplace.status == "ok", laplace.reasons
    assert abs(laplace.log_z - truth) < 0.15
    assert_right(ml.evidence(model, "importance", seed=1), truth, 0.02)

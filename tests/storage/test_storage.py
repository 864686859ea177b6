import json
import os
import signal
import subprocess
import sys
import time

import numpy as np
import pandas as pd
import pytest

import marglik as ml
from marglik.known_answers import fits
from marglik.running import comparing as running
from tests.helpers import U, printed, two_decays

OFFSET = 0.0


def test_a_saved_comparison_loads_whole(comparison, tmp_path):
    import arviz

    comparison.save(tmp_path / "result.json")
    loaded = ml.load(tmp_path / "result.json")
    pd.testing.assert_frame_equal(loaded.to_frame(), comparison.to_frame())
    assert str(loaded) == str(comparison)
    draws = comparison["N=2"]["importance"].draws["rate_1"]
    np.testing.assert_array_equal(loaded["N=2"]["importance"].posterior.posterior["rate_1"], draws)
    np.testing.assert_array_equal(
        loaded["N=2"]["laplace"].fit.band(), comparison.fits["N=2"].band()
    )
    model = json.loads((tmp_path / "result.json").read_text())["models"]["N=2"]
    file = tmp_path / "result.posteriors" / model["methods"]["importance"]["posterior"]["file"]
    np.testing.assert_array_equal(arviz.from_netcdf(file).posterior["rate_1"], draws)
    assert len(model["data_fingerprint"]) == 64 and "pymc" in model["methods"]["bic"]["versions"]
    file.unlink()
    assert "is missing" in str(ml.load(tmp_path / "result.json"))


def test_averages_survive_saving(comparison, tmp_path):
    regressions = {
        str(n): ml.LinearModel(ml.bases.polynomial(fits.X, n), fits.LINE) for n in (1, 2)
    }
    for result in (comparison, ml.compare(regressions, methods="linear")):
        result.save(tmp_path)
        assert ml.load(tmp_path).average_parameters() == result.average_parameters()
        np.testing.assert_array_equal(ml.load(tmp_path).average(), result.average())


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("{", "not JSON"),
        ("[1]", "not a comparison"),
        ('{"format": "marglik.comparison", "format_version": 99}', "Upgrade"),
        ('{"format": "marglik.comparison", "format_version": 1}', "damaged"),
    ],
)
def test_bad_saved_files(tmp_path, text, message):
    (tmp_path / "bad.json").write_text(text)
    with pytest.raises(ml.MarglikError, match=message):
        ml.load(tmp_path / "bad.json")


def shifted(x, a):
    return a + OFFSET + 0 * x


def test_a_rerun_does_only_what_is_missing_or_changed(tmp_path, monkeypatch):
    runs, original = [], running.run
    monkeypatch.setattr(running, "run", lambda *arguments: runs.append(1) or original(*arguments))
    monkeypatch.setattr(ml.Comparison, "to_html", lambda *_: None)

    def count(
        function=shifted, prior=None, data=fits.NOTHING, method="importance", seed=1, noise=None
    ):
        runs.clear()
        model = ml.Curve(function, a=prior or U(-1, 1)).given(data, noise)
        ml.compare({"m": model}, methods=[method], seed=seed, out=tmp_path)
        return len(runs)

    def hidden(limit):  # differs only where no probe looks
        return lambda x, a: np.where(np.abs(a - 0.9) < limit, 0.0, a) + 0 * x

    assert [count(), count(), count(seed=None), count(seed=None)] == [1, 0, 1, 0]
    assert [count(hidden(1e-9)), count(hidden(1e-9)), count(hidden(2e-9))] == [1, 0, 1]
    changes = [
        {"prior": U(-1, 1 + 1e-12)},
        {"data": ml.Data(fits.X, fits.NOTHING.y, 0.05 + 1e-14)},
        {"method": ml.methods.Importance(target_error=0.04)},
        {"seed": 2},
        {"noise": ml.noise.StudentT(1e9)},
    ]
    assert [count(**change) for change in changes] == [1] * 5
    for file in (tmp_path / "results").glob("*.json"):
        file.write_text("{")
    assert count() == 1
    monkeypatch.setitem(globals(), "OFFSET", 1e-13)
    assert count() == 1


def marglik(*arguments):
    command = [sys.executable, "-m", "marglik", *map(str, arguments)]
    return subprocess.Popen(
        command,
        stdout=subprocess.DEVNULL,
        stderr=subprocess.DEVNULL,
        start_new_session=True,
        # A test run in the background inherits an ignored SIGINT.
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    )


@pytest.mark.slow
def test_interrupted_and_killed_runs_lose_nothing(tmp_path, capsys):
    files = [tmp_path / f"{seed}.txt" for seed in range(8)]
    for seed, file in enumerate(files):
        data = two_decays(seed)
        np.savetxt(file, np.column_stack([data.x, data.y, data.sigma]))
    command, results = (
        ["decay", *files, "--max", 2, "--json", "--workers", 2],
        tmp_path / "out" / "results",
    )
    finished = {}
    for stop, status in ((signal.SIGINT, 130), (signal.SIGKILL, -9)):
        process = marglik(*command, "--out", tmp_path / "out")
        while (
            len(list(results.glob("importance*.json"))) < len(finished) + 2
            and process.poll() is None
        ):
            time.sleep(0.01)
        os.killpg(process.pid, stop)
        assert process.wait() == status
        finished = {file: file.stat().st_mtime_ns for file in results.glob("importance*.json")}
    resumed = printed(capsys, *command, "--out", tmp_path / "out", "--workers", 1)
    assert resumed == printed(capsys, *command, "--workers", 1) and len(resumed["rows"]) == 8
    assert {file: file.stat().st_mtime_ns for file in finished} == finished

import json
import os
import signal
import subprocess
import sys
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import marglik as ml
from marglik.cli import main
from marglik.comparison import running
from tests.helpers import QUICK, U, decay_models, two_decays
from validation.problems import exact

FIXTURES = Path(__file__).parent / "fixtures"
OFFSET = 0.0


def numbers(result):
    return result.to_frame().drop(columns="seconds", errors="ignore")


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
        str(n): ml.LinearModel(ml.bases.polynomial(exact.X, n), exact.LINE) for n in (1, 2)
    }
    for result in (comparison, ml.compare(regressions, methods="linear")):
        result.save(tmp_path)
        assert ml.load(tmp_path).average_parameters() == result.average_parameters()
        np.testing.assert_array_equal(ml.load(tmp_path).average(), result.average())


def test_a_result_saved_in_format_1_still_opens():
    loaded = ml.load(FIXTURES / "format-1" / "comparison.json")
    stored = json.loads((FIXTURES / "format-1" / "comparison.json").read_text())
    assert loaded.best == stored["best"] == "N=1"
    assert loaded.probabilities == pytest.approx(stored["probabilities"])
    assert loaded["N=1"]["mcmc"].posterior.sample_stats["diverging"].dtype == bool
    assert loaded.fits["N=1"].parameters["rate_1"] == pytest.approx(0.7, abs=0.1)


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
        function=shifted, prior=None, data=exact.NOTHING, method="importance", seed=1, noise=None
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
        {"data": ml.Data(exact.X, exact.NOTHING.y, 0.05 + 1e-14)},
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


def test_workers_do_not_change_results(monkeypatch):
    monkeypatch.setitem(globals(), "OFFSET", 0.5)  # a worker would import the module's own 0
    lock, data = threading.Lock(), two_decays()
    models = decay_models(data, [1, 2]) | {
        "lambda": ml.Curve(lambda x, a: a / (1 + x), a=U(0, 2)).given(data),
        "global": ml.Curve(shifted, a=U(0, 1)).given(data),
        "unpicklable": ml.Curve(lambda x, a: a * bool(lock) + 0 * x, a=U(0, 1)).given(data),
    }
    serial, parallel = (
        ml.compare(models, methods=QUICK, seed=1, workers=count) for count in (1, 2)
    )
    pd.testing.assert_frame_equal(numbers(serial), numbers(parallel), check_exact=True)


def test_threads_do_not_change_results():
    models, options = decay_models(counts=[1, 2]), {"methods": QUICK, "seed": 1}
    with ThreadPoolExecutor(2) as threads:
        threaded = ml.compare(models, executor=threads, **options)
    pd.testing.assert_frame_equal(numbers(threaded), numbers(ml.compare(models, **options)))


def build(seed):
    if seed == 2:
        raise ml.MarglikError("this spectrum is bad")
    return decay_models(two_decays(seed), [1, 2])


def test_a_bad_spectrum_or_a_dying_worker_is_one_failed_row():
    batch = ml.compare_many(
        lambda seed: os._exit(1) if seed == 3 else build(seed),
        range(4),
        methods="laplace",
        workers=2,
    )
    rows = batch.to_frame()
    assert list(rows.status) == ["ok", "ok", "failed", "failed"]
    assert rows.reason[2] == "this spectrum is bad" and "died" in rows.reason[3]


def test_a_dask_cluster_gives_the_serial_results_even_if_a_worker_is_killed(tmp_path, capsys):
    from distributed import Client, LocalCluster

    def fatal_once(seed):
        if seed == 1 and not (tmp_path / "killed").exists():
            (tmp_path / "killed").touch()
            os.kill(os.getpid(), signal.SIGKILL)
        return build(seed)

    models, options = decay_models(counts=[1, 2]), {"methods": QUICK, "seed": 1}
    with (
        LocalCluster(
            n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address=None
        ) as cluster,
        Client(cluster) as client,
    ):
        remote = (
            ml.compare(models, executor=client, **options),
            ml.compare_many(fatal_once, range(4), executor=client, **options),
        )
        command = ["demo", "--methods", "importance", "--json"]
        on_cluster = printed(capsys, *command, "--scheduler", cluster.scheduler_address)
    local = ml.compare(models, **options), ml.compare_many(build, range(4), workers=1, **options)
    assert (tmp_path / "killed").exists()
    for ours, theirs in zip(local, remote, strict=True):
        pd.testing.assert_frame_equal(numbers(ours), numbers(theirs), check_exact=True)
    assert on_cluster["probabilities"] == printed(capsys, *command)["probabilities"]


def printed(capsys, *arguments):
    assert main(list(map(str, arguments))) == 0
    return json.loads(capsys.readouterr().out)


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


def test_interrupted_and_killed_runs_lose_nothing(tmp_path, capsys):
    files = [tmp_path / f"{seed}.txt" for seed in range(12)]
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
    assert resumed == printed(capsys, *command, "--workers", 1) and len(resumed["rows"]) == 12
    assert {file: file.stat().st_mtime_ns for file in finished} == finished


def test_a_script_needs_no_main_guard(tmp_path):
    (tmp_path / "script.py").write_text(
        "import marglik as ml\n"
        "print('once')\n"
        "models = {str(s): ml.Model(lambda a, s=s: -s * a, a=ml.Uniform(0, 1)) for s in (1, 9)}\n"
        "print(ml.compare(models, methods='importance', workers=2).best)\n"
    )
    done = subprocess.run([sys.executable, tmp_path / "script.py"], capture_output=True, text=True)
    assert done.stdout.split() == ["once", "1"], done.stderr


def test_importing_leaves_the_heavy_packages_alone():
    heavy = "{'pymc', 'arviz', 'dynesty', 'pandas', 'matplotlib', 'scipy.stats', 'h5py'}"
    code = f"import sys, marglik.cli; print({heavy} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "set()"

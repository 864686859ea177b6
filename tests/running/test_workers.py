import os
import signal
import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor

import pandas as pd

import marglik as ml
from tests.helpers import QUICK, U, decay_models, numbers, printed, two_decays
from tests.storage.test_storage import shifted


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


def test_a_script_needs_no_main_guard(tmp_path):
    (tmp_path / "script.py").write_text(
        "import marglik as ml\n"
        "print('once')\n"
        "models = {str(s): ml.Model(lambda a, s=s: -s * a, a=ml.Uniform(0, 1)) for s in (1, 9)}\n"
        "print(ml.compare(models, methods='importance', workers=2).best)\n"
    )
    done = subprocess.run([sys.executable, tmp_path / "script.py"], capture_output=True, text=True)
    assert done.stdout.split() == ["once", "1"], done.stderr

import importlib
import multiprocessing
import os
import signal
import subprocess
import sys
import threading
import time
import warnings
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor

import loky
import numpy as np
import pandas as pd
import pytest

import marglik as ml
from marglik.common.isolation import without_warnings
from marglik.running.parallel import Workers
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


@pytest.mark.slow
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


@pytest.mark.slow
def test_a_dask_cluster_gives_the_serial_results_even_if_a_worker_is_killed(
    tmp_path, capsys, monkeypatch
):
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
        # The workers started before this module could be imported.
        (tmp_path / "late.py").write_text("def rising(a):\n    return -a")
        monkeypatch.syspath_prepend(tmp_path)
        late = {"m": ml.Model(importlib.import_module("late").rising, a=U(0, 1))}
        assert ml.compare(late, methods="importance", executor=client).status == "ok"
        slow = ml.Model(lambda a: time.sleep(0.002) or -float(a), a=U(0, 1))
        mapped = [
            ml.evidence(slow, "nested", seed=1, budget=600, executor=e) for e in (client, None)
        ]
        assert mapped[0].log_z == mapped[1].log_z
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


def test_a_task_that_kills_the_standard_pool_is_not_run_in_the_caller():
    caller = os.getpid()

    def fatal(seed):
        assert os.getpid() != caller
        return os._exit(1) if seed == 1 else build(0)

    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        rows = ml.compare_many(fatal, range(3), methods="laplace", executor=pool).to_frame()
    assert list(rows.status) == ["ok", "failed", "ok"] and "died" in rows.reason[1]


def test_threads_leave_the_warnings_as_they_were(tmp_path):
    data, before = two_decays(), list(warnings.filters)
    np.savetxt(tmp_path / "a.txt", np.column_stack([data.x, data.y, data.sigma]))
    with ThreadPoolExecutor(4) as threads:
        ml.compare_many(lambda d: 1 / 0, [tmp_path / "a.txt"] * 60, executor=threads)
    # The order in which two threads can enter and leave.
    first, second = without_warnings(), without_warnings()
    first.__enter__(), second.__enter__()
    first.__exit__(None, None, None), second.__exit__(None, None, None)
    assert warnings.filters == before


def test_an_error_leaves_the_users_own_loky_pool_running():
    def interrupted():
        yield from ()
        raise KeyboardInterrupt

    theirs = loky.get_reusable_executor(1)
    waiting = theirs.submit(time.sleep, 0.5)
    with pytest.raises(KeyboardInterrupt):
        list(Workers(2).run(interrupted(), slow=True))
    assert waiting.result() is None and theirs.submit(abs, -1).result() == 1
    theirs.shutdown()

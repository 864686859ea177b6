"""Nothing changes course in silence: a note names the cause, and the log has its traceback."""

import logging
import threading
import time

import numpy as np
import pytest

import marglik as ml
from marglik.methods.method import Method
from tests.helpers import U

NOTE = "ran in the calling process"
LOCK_CAUSE = "cannot pickle '_thread.lock' object"
SHIFT = 0.0


def shifted(model, rng):
    return SHIFT


def unpicklable(seconds=0.0):
    lock = threading.Lock()
    return ml.Model(lambda a: time.sleep(seconds) or -float(a) * bool(lock), a=U(0, 1))


@pytest.fixture
def logged(caplog):
    """The types of the exceptions whose tracebacks are logged at DEBUG."""
    caplog.set_level(logging.DEBUG, "marglik")
    return lambda: {r.exc_info[0] for r in caplog.records if r.exc_info and r.name == "marglik"}


def test_a_comparison_notes_once_why_it_ran_in_the_caller_and_stores_no_such_note(tmp_path, logged):
    class Unpicklable:
        def __call__(self, a):
            return -a

        def __reduce__(self):
            raise TypeError("planted")

    models = {name: ml.Model(lambda a, f=Unpicklable(): f(a), a=U(0, 1)) for name in "ab"}  # noqa: B008
    result = ml.compare(models, methods="importance", seed=1, workers=2, out=tmp_path)
    shown = (tmp_path / "comparison.json").read_text()
    assert shown.count(NOTE) == 1 and "TypeError: planted" in shown and result.status == "ok"
    stored = [path.read_text() for path in (tmp_path / "results").glob("*.json")]
    assert len(stored) == 2 and not any(NOTE in each for each in stored)
    assert TypeError in logged()


def test_a_parallel_map_notes_once_why_it_ran_in_the_caller():
    result = ml.evidence(unpicklable(0.002), "importance", seed=1, budget=400, workers=2)
    (note,) = (each for each in result.notes if NOTE in each)
    assert LOCK_CAUSE in note and np.isfinite(result.log_z)


def test_a_batch_warns_once():
    model = unpicklable()
    with pytest.warns(UserWarning, match=LOCK_CAUSE) as caught:
        batch = ml.compare_many(lambda _: {"m": model}, range(3), methods="laplace", workers=2)
    assert len(batch) == 3 and [each.filename for each in caught] == [__file__]


def test_a_function_that_differs_on_a_worker_runs_in_the_caller_with_a_warning(monkeypatch):
    monkeypatch.setitem(globals(), "SHIFT", 2.0)
    with pytest.warns(UserWarning, match="a function differs there"):
        study = ml.validate(ml.methods.Custom(shifted), "coin", seeds=2, workers=2)
    assert [each["log_z"] for each in study.runs] == [2, 2]


class Broken(Method):
    name, kind = "broken", "approximate"

    def run(self, job):
        raise KeyError("planted")


def test_a_failed_run_item_or_attempt_logs_its_traceback(logged):
    result = ml.compare({"m": unpicklable()}, methods=[Broken()], workers=1)
    assert result["m"]["broken"].reasons == ("The method stopped with KeyError: 'planted'",)
    ml.compare_many(lambda _: 1 / 0, [0], workers=1)
    ml.validate("laplace", ml.Problem(lambda: [][0], 0.0), workers=1)
    assert logged() >= {KeyError, ZeroDivisionError, IndexError}


def test_a_failed_trial_logs_its_traceback(logged):
    negative = {"m": ml.curves.constant(U(-2, -1))}
    with pytest.raises(ml.MarglikError, match="No data set could be simulated"):
        ml.simulate(negative, np.arange(5), noise=ml.noise.Poisson(), repeats=1, workers=1)
    assert any(issubclass(each, ValueError) for each in logged())

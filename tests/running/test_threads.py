import threading

import numpy as np
import pytest
from threadpoolctl import threadpool_info, threadpool_limits

import marglik as ml
from marglik.methods.method import Method
from marglik.running.single import one_thread
from tests.helpers import U

MODEL = ml.Model(lambda a: -0.5 * a**2, a=ml.Normal(0, 1))
FLAT = {"flat": ml.curves.constant(U(0, 1))}
WAYS = {
    "evidence": lambda method: ml.evidence(MODEL, method),
    "compare": lambda method: ml.compare({"m": MODEL}, methods=[method], workers=1),
    "validate": lambda method: ml.validate(method, "coin", workers=1),
    "simulate": lambda method: ml.simulate(
        FLAT, np.arange(5), 0.1, methods=[method], repeats=1, workers=1
    ),
}


def finishes_in_a_thread(work):
    done = threading.Event()
    threading.Thread(target=lambda: (work(), done.set()), daemon=True).start()
    return done.wait(20)


def blas_threads():
    return {each["num_threads"] for each in threadpool_info() if each["user_api"] == "blas"}


@pytest.mark.parametrize("way", WAYS)
def test_a_custom_method_may_wait_for_a_thread_that_calls_marglik(way):
    finished = []

    def threaded(model, rng):
        finished.append(finishes_in_a_thread(lambda: (ml.fit(model), ml.evidence(model, "bic"))))
        return 0.0

    WAYS[way](ml.methods.Custom(threaded))
    assert finished == [True]


def test_so_may_a_subclass_of_method():
    class Threaded(Method):
        name, kind = "threaded", "approximate"

        def run(self, job):
            return ml.Evidence(float(finishes_in_a_thread(lambda: ml.fit(MODEL))))

    assert ml.evidence(MODEL, Threaded()).log_z == 1


def test_the_blas_limit_lasts_until_the_last_thread_leaves():
    ml.fit(MODEL)
    with threadpool_limits(2, "blas"):
        before = blas_threads()
        # The order in which two threads can enter and leave.
        first, second = one_thread(exclusive=False), one_thread(exclusive=False)
        first.__enter__(), second.__enter__()
        first.__exit__(None, None, None)
        during = blas_threads()
        second.__exit__(None, None, None)
        assert 1 in during and blas_threads() == before

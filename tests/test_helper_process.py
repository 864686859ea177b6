"""Work that crashes or hangs costs an error, and the next call works."""

import ctypes
import os
import time

import pytest

import marglik as ml
from marglik.common.helper_process import isolated


@pytest.mark.parametrize(("function", "argument"), [(ctypes.string_at, 0), (time.sleep, 600)])
def test_a_crash_or_a_hang_is_an_error(function, argument):
    with pytest.raises(ml.MarglikError, match="lost"):
        isolated(function, argument, seconds=0.5, if_lost="lost")
    assert isolated(os.getpid, seconds=60, if_lost="") != os.getpid()


def test_errors_come_back_as_they_are():
    with pytest.raises(ValueError, match="invalid literal"):
        isolated(int, "x", seconds=60, if_lost="")

"""A helper process for work that may crash or hang it, as the HDF5 library does on damaged files.

A plain child, because the workers of Dask may not start any by `multiprocessing`.
"""

import atexit
import contextlib
import faulthandler
import os
import pickle
import subprocess
import sys
import threading
from collections.abc import Callable
from typing import Any, TypeVar

from marglik.common.errors import MarglikError

T = TypeVar("T")

_START = f"import sys; sys.path[:] = sys.argv[1:]; from {__name__} import serve; serve()"
# By the process that owns it, since a fork must not talk to its parent's helper.
_helpers: dict[int, tuple[threading.Lock, list[Any]]] = {}


def isolated(function: Callable[..., T], *arguments: Any, seconds: float, if_lost: str) -> T:
    """`function(*arguments)` in the helper. If that dies or takes `seconds`, raises `if_lost`."""
    lock, kept = _helpers.setdefault(os.getpid(), (threading.Lock(), []))
    with lock:
        if kept and kept[0].poll() is not None:
            _stop(kept)
        if not kept:
            command, pipe = [sys.executable, "-c", _START, *map(str, sys.path)], subprocess.PIPE
            kept.append(
                subprocess.Popen(command, stdin=pipe, stdout=pipe, stderr=subprocess.DEVNULL)
            )
        try:
            pickle.dump((function, arguments, seconds), kept[0].stdin)
            kept[0].stdin.flush()
            result, error = pickle.load(kept[0].stdout)  # noqa: S301 - our own helper's reply
        except BaseException as failure:  # after Ctrl-C too, or the next call would get this reply
            _stop(kept)
            if isinstance(failure, EOFError | OSError | pickle.UnpicklingError):
                raise MarglikError(if_lost) from None
            raise
    if error is not None:
        raise error
    return result


def serve() -> None:
    """The helper's loop. It ends when its caller does."""
    replies = os.fdopen(os.dup(1), "wb")
    os.dup2(2, 1)  # a library that prints must not garble them
    while True:
        function, arguments, seconds = pickle.load(sys.stdin.buffer)  # noqa: S301 - our own call
        faulthandler.dump_traceback_later(seconds, exit=True)
        try:
            reply: tuple[Any, Any] = function(*arguments), None
        except Exception as error:
            reply = None, error
        faulthandler.cancel_dump_traceback_later()
        pickle.dump(reply, replies, pickle.HIGHEST_PROTOCOL)
        replies.flush()


def _stop(kept: list[Any]) -> None:
    while kept:
        with contextlib.suppress(OSError), kept.pop() as process:
            process.kill()


@atexit.register
def _stop_at_exit() -> None:
    if own := _helpers.get(os.getpid()):
        _stop(own[1])

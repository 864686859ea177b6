"""What standard error shows of long work: a notice beforehand, and a progress bar."""

import sys
import tempfile
import threading
import time
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, contextmanager, nullcontext, suppress
from math import inf
from pathlib import Path
from typing import Any

from marglik.common.errors import MarglikError
from marglik.common.isolation import EXCLUSIVE
from marglik.common.progress import listening
from marglik.common.spelling import printable
from marglik.methods.method import Method
from marglik.methods.routes import minutes_of
from marglik.model.targets.target import Target

# In seconds: between updates, and before a stage's pace says anything of its end.
_INTERVAL, _SETTLING = 0.5, 1.0
# In times of settling: the least time left that is said. A stage may end in uncounted steps.
_LEAST_LEFT = 5
# In seconds: where there is no terminal, the gap between lines doubles up to this.
_LONGEST_GAP = 30.0
# In seconds: a wait that is long enough for the user to want to hear of it beforehand.
_LONG_RUN = 60


def announce(
    runs: Iterable[tuple[Target, Method]], budget: int | None, workers: int, shown: bool | None
) -> None:
    """Print how long these runs may take, if that is over a minute."""
    if shown is False or sys.stderr is None:
        return
    runs = list(runs)
    if (seconds := sum(_seconds(*each, budget) for each in runs) / workers) < _LONG_RUN:
        return
    each = max(target.seconds_each or 60 * minutes_of(target.work) for target, _ in runs)
    notice = (
        f"marglik: a call of the likelihood takes {1000 * each:.3g} ms, so this may take about "
        f"{seconds / 60:.0f} min. budget= (--budget) caps the calls of each run, and "
        "workers= (--workers) makes them in parallel."
    )
    print(notice, file=sys.stderr, flush=True)


def _seconds(target: Target, method: Method, budget: int | None) -> float:
    """Of a declared model from the time of one call, and of a PyMC model from its work."""
    if not target.pseudo_prior or method.is_outside:
        return target.seconds_each * min(method.usual_calls(target), budget or inf)
    if budget:
        return 60 * minutes_of(min(method.usual_calls(target), budget) * target.work)
    with EXCLUSIVE, suppress(MarglikError):  # the run meets the same error, and reports it
        return 60 * minutes_of(method.usual_work(target))
    return 0.0


class StatusFile:
    """A listener that writes a run's stage and time left to a file, from any local process."""

    def __init__(self, path: Path, title: str) -> None:
        self.path, self._title = path, title
        self._stage, self._share, self._began, self._written = "", 0.0, (0.0, 0.0), 0.0
        #: The earliest end that was foretold for this stage.
        self._foretold = inf
        #: A stage that comes round again may do so any number of times, so its end is not known.
        self._seen: set[str] = set()

    def __call__(self, stage: str, share: float) -> None:
        now = time.time()  # the reader is another process
        is_new = stage != self._stage
        if is_new or share < self._share / 2:
            self._stage, self._began = stage, (now, share)
            self._foretold = -inf if stage in self._seen else inf
            self._seen.add(stage)
        self._share = share
        if now - self._written < _INTERVAL and not is_new:
            return
        text, self._written = self._title + f", {stage}" * bool(stage), now
        text += f" {share:.0%}" * (share > 0)
        with suppress(OSError):  # a worker on another machine has no such folder
            self.path.write_text(f"{now}\n{self._end(now)}\n{text}", "utf-8", "replace")

    def _end(self, now: float) -> float:
        """When the stage should end; 0 if that is not known, or has been foretold wrongly."""
        spent, gained = now - self._began[0], self._share - self._began[1]
        if spent <= _SETTLING or gained <= 0 or now > self._foretold + _LEAST_LEFT * _SETTLING:
            return 0.0
        self._foretold = min(self._foretold, end := now + spent * (1 - self._share) / gained)
        return end

    def read(self) -> str:
        """Return the status. It has no time left if that is only moments, or is old news."""
        try:
            written, end, text = self.path.read_text("utf-8", "replace").split("\n", 2)
            left, age = float(end) - time.time(), time.time() - float(written)
        except (OSError, ValueError):  # not begun, being written, or finished
            return ""
        duration = f"{left:.0f} s" if left < 100 else f"{left / 60:.0f} min"
        return text + f", about {duration} left in this stage" * (
            left > _LEAST_LEFT * _SETTLING > age
        )


class ProgressBar(ExitStack):
    """A context with a bar of finished tasks, and beside it the status of each run under way.

    By default it shows only on a terminal. One that `waits` is for a single run, is not advanced,
    and shows nothing until that run has taken a while. Elsewhere than on a terminal, as in a log,
    it is a line now and then.
    """

    def __init__(self, total: int, shown: bool | None, unit: str, waits: bool = False) -> None:
        super().__init__()
        is_terminal = sys.stderr is not None and sys.stderr.isatty()
        self._is_shown = is_terminal if shown is None else shown and sys.stderr is not None
        self._waits, self._done = waits, 0
        self._total, self._unit, self._over = total, unit, threading.Event()
        self._files: list[StatusFile] = []
        if self._is_shown:
            folder = tempfile.TemporaryDirectory(ignore_cleanup_errors=True)
            self._folder = Path(self.enter_context(folder))
            self._bar: Any = self._new_bar() if is_terminal and not waits else None
            if not (is_terminal or waits):
                self._write_line()
            watcher = threading.Thread(
                target=self._watch if is_terminal else self._log, daemon=True
            )
            watcher.start()
            self.callback(watcher.join)
            self.callback(self._over.set)

    def status_file(self, title: str) -> StatusFile | None:
        """A listener for the progress of one run; None if the bar is not shown."""
        if not self._is_shown:
            return None
        self._files.append(StatusFile(self._folder / str(len(self._files)), title))
        return self._files[-1]

    def advance(self, status: StatusFile | None = None) -> None:
        """Count one task as finished, and stop showing its status."""
        if status:
            with suppress(OSError):
                status.path.unlink()
        self._done += 1
        if self._is_shown and self._bar is not None:
            self._bar.update()

    def _new_bar(self) -> Any:
        from tqdm import tqdm

        # No time left is shown for the whole: the last tasks may take most of it.
        form = "{l_bar}{bar}| {n_fmt}/{total_fmt} [{elapsed}{postfix}]"
        return tqdm(total=self._total, bar_format=form, leave=False, dynamic_ncols=True)

    def _watch(self) -> None:
        """Show the status files until the context ends, and then close the bar."""
        if self._bar is None and self._over.wait(_SETTLING):
            return
        with self._new_bar() if self._bar is None else self._bar as bar:
            while not self._over.wait(_INTERVAL):
                bar.set_postfix_str(self._statuses())

    def _log(self) -> None:
        """Write lines, ever more rarely, until the context ends."""
        gap = 2 * _INTERVAL
        while not self._over.wait(gap):
            self._write_line()
            gap = min(2 * gap, _LONGEST_GAP)

    def _write_line(self) -> None:
        count = (
            ""
            if self._waits
            else f"{self._unit} {min(self._done + 1, self._total)} of {self._total}"
        )
        if self._total and (text := "; ".join(filter(None, [count, self._statuses()]))):
            print(printable(f"marglik: {text}", sys.stderr), file=sys.stderr, flush=True)

    def _statuses(self) -> str:
        return "; ".join(filter(None, (each.read() for each in self._files)))


@contextmanager
def waiting(title: str, shown: bool | None) -> Iterator[None]:
    """A context for one stage of unknown length, which shows once it has taken a while."""
    with ProgressBar(1, shown, title, waits=True) as bar:
        if status := bar.status_file(title):
            status("", 0.0)
        with listening(status) if status else nullcontext():
            yield

"""A progress bar, with how far each run under way has got and the time that it has left."""

import sys
import tempfile
import threading
import time
from contextlib import suppress
from pathlib import Path
from typing import Any

# In seconds: between updates, and before a stage's pace says anything of its end.
_INTERVAL, _SETTLING = 0.5, 1.0


def _is_shown(shown: bool | None) -> bool:
    return sys.stderr is not None and sys.stderr.isatty() if shown is None else shown


def progress_bar(total: int | None, shown: bool | None, unit: str) -> Any:
    """A bar on standard error. By default it shows only on a terminal."""
    if not _is_shown(shown):
        return _NoBar()
    from tqdm import tqdm

    return tqdm(total=total, unit=unit, file=sys.stderr, leave=False, dynamic_ncols=True)


class _NoBar:
    def update(self) -> None: ...

    def close(self) -> None: ...


class Beacon:
    """Writes a run's state to a file, which reaches the board from any process on this machine."""

    def __init__(self, path: Path, title: str) -> None:
        self._path, self._title = path, title
        self._stage, self._share, self._began, self._written = "", 0.0, (0.0, 0.0), 0.0

    def __call__(self, stage: str, share: float) -> None:
        now = time.monotonic()
        if stage != self._stage or share < self._share / 2:
            self._stage, self._began = stage, (now, share)
        self._share = share
        if now - self._written < _INTERVAL:
            return
        text, self._written = f"{self._title}, {stage} {share:.0%}", now
        spent, gained = now - self._began[0], share - self._began[1]
        if spent > _SETTLING and gained > 0:
            text += f", about {_duration(spent * (1 - share) / gained)} left"
        with suppress(OSError):  # a worker on another machine has no such folder
            self._path.write_text(text, "utf-8", "replace")

    def clear(self) -> None:
        with suppress(OSError):
            self._path.unlink()


def _duration(seconds: float) -> str:
    return f"{seconds:.0f} s" if seconds < 100 else f"{seconds / 60:.0f} min"


class Board:
    """One that `waits` shows nothing until a run has taken a while."""

    def __init__(self, total: int, shown: bool | None, waits: bool = False) -> None:
        self._total, self._is_shown, self._waits = total, _is_shown(shown), waits
        self._bar: Any = None
        self._beacons: list[Beacon] = []

    def __enter__(self) -> "Board":
        if self._is_shown:
            self._folder = tempfile.TemporaryDirectory(ignore_cleanup_errors=True)
            self._over = threading.Event()
            self._bar = None if self._waits else progress_bar(self._total, True, "run")
            self._watcher = threading.Thread(target=self._watch, daemon=True)
            self._watcher.start()
        return self

    def __exit__(self, *_: object) -> None:
        if self._is_shown:
            self._over.set()
            self._watcher.join()
            self._folder.cleanup()
        if self._bar is not None:
            self._bar.close()

    def beacon(self, title: str) -> Beacon | None:
        if not self._is_shown:
            return None
        self._beacons.append(Beacon(Path(self._folder.name) / str(len(self._beacons)), title))
        return self._beacons[-1]

    def finished(self, beacon: Beacon | None) -> None:
        if beacon:
            beacon.clear()
            self._bar.update()

    def _watch(self) -> None:
        if self._waits and self._over.wait(_SETTLING):
            return
        while not self._over.wait(_INTERVAL):
            texts = []
            for path in sorted(Path(self._folder.name).iterdir()):
                with suppress(OSError):
                    texts.append(path.read_text("utf-8", "replace"))
            if self._bar is None:
                self._bar = progress_bar(self._total, True, "run")
            self._bar.set_postfix_str("; ".join(filter(None, texts)))

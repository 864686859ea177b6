"""Writing files so that a reader, or a rerun after a crash, never meets half of one."""

import os
import re
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from uuid import uuid4

from marglik.common.errors import MarglikError


@contextmanager
def atomic_path(path: Path) -> Iterator[Path]:
    """A temporary path that takes the place of `path` once it has been written in full."""
    if path.is_dir():
        raise MarglikError(f"Cannot write {path}: it is a folder.")
    partial = path.with_name(f".{uuid4().hex}.partial")
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        yield partial
        with partial.open("rb+") as file:
            os.fsync(file.fileno())
        partial.replace(path)
    except OSError as error:
        raise MarglikError(f"Cannot write {path}: {error.strerror or error}.") from error
    finally:
        with suppress(OSError):
            partial.unlink()


def write_each(*writers: Callable[[], object]) -> list[str]:
    """Try every output, whatever becomes of the others. Returns what went wrong."""
    failures = []
    for write in writers:
        try:
            write()
        except MarglikError as error:
            failures.append(str(error))
    return failures


def make_folder(path: str | os.PathLike[str] | None) -> Path | None:
    """Made at the start, so that a bad path fails before the work and not after it."""
    if path is None:
        return None
    try:
        Path(path).mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise MarglikError(f"Cannot make the folder {path}: {error.strerror}.") from None
    return Path(path).absolute()


def write_text(path: Path, text: str) -> None:
    with atomic_path(path) as partial:
        partial.write_text(text, encoding="utf-8", errors="backslashreplace", newline="")


def file_stem(text: str) -> str:
    """As much of a user's text as is safe in a file's name on any system."""
    return re.sub(r"[^A-Za-z0-9_.-]", "_", text)[:40].lstrip(".")

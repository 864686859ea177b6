"""Telling installed code, which a fingerprint only names, from the user's own, which it reads."""

import csv
import os
import site
import sysconfig
from base64 import urlsafe_b64encode
from contextlib import suppress
from functools import lru_cache
from hashlib import sha256
from pathlib import Path

_USUAL_FOLDERS = (
    *(sysconfig.get_path(name) for name in ("stdlib", "purelib", "platlib")),
    *(each for each in site.getsitepackages() if each.endswith("-packages")),
)


def release_of(module: str, file: str) -> str | None:
    """Return None for the user's own module, and else text that stands for its release.

    Outside the usual folders, as after ``pip install --target``, a module is installed if a
    package's RECORD lists it as it now is. The text is then a digest of that RECORD.
    """
    if file.startswith(_USUAL_FOLDERS):
        return ""
    try:
        return _recorded_release(module, file, os.stat(file).st_mtime_ns)
    except (OSError, IndexError):
        return None


@lru_cache(maxsize=4096)
def _recorded_release(module: str, file: str, modified: int) -> str | None:
    path = Path(file)
    root = path.parents[module.count(".") + (path.stem == "__init__")]
    listed = _records(root, root.stat().st_mtime_ns).get(path.relative_to(root).as_posix())
    if listed is None:
        return None
    found = urlsafe_b64encode(sha256(path.read_bytes()).digest()).rstrip(b"=").decode()
    return listed[1] if listed[0] == f"sha256={found}" else None


@lru_cache(maxsize=64)
def _records(root: Path, modified: int) -> dict[str, tuple[str, str]]:
    """For each file that was installed into a folder, its hash and the digest of its RECORD."""
    found: dict[str, tuple[str, str]] = {}
    for record in root.glob("*.dist-info/RECORD"):
        with suppress(OSError, ValueError, csv.Error):
            text = record.read_text("utf-8")
            release = sha256(text.encode()).hexdigest()
            found |= {row[0]: (row[1], release) for row in csv.reader(text.splitlines()) if row[1:]}
    return found

"""The models that a design has chosen, kept under ``--out`` so that a rerun need not choose."""

import json
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import dataclass
from hashlib import file_digest
from pathlib import Path
from typing import Any

from marglik.common.errors import MarglikError
from marglik.common.files import write_text
from marglik.common.provenance import versions
from marglik.storage.fingerprint import digest
from marglik.studies.sources import Spec


@dataclass(frozen=True)
class KeptChoice:
    """The place of one choice. Its name is a digest of all that the choice depends on."""

    path: Path

    @staticmethod
    def of(out: Path, settings: Any, files: Iterable[str]) -> "KeptChoice | None":
        """Return None if a file cannot be read, which the design will then report."""
        try:
            contents = [_content(Path(file)) for file in files]
        except OSError:
            return None
        key = digest([versions(), settings, contents])
        return KeptChoice(out.absolute() / "results" / f"choice-{key[:32]}.json")

    def read(self) -> Spec | None:
        """Return None if it is missing or damaged, and so to be made again."""
        with suppress(OSError, ValueError, KeyError, TypeError, RecursionError):
            document = json.loads(self.path.read_text("utf-8"))
            if digest(json.dumps(document["study"])) == document["sha256"]:
                return dict(document["study"])
        return None

    def write(self, spec: Spec) -> None:
        with suppress(MarglikError):  # the results then cannot be kept either, and say so
            document = {"study": spec, "sha256": digest(json.dumps(spec))}
            write_text(self.path, json.dumps(document))


def _content(path: Path) -> tuple[str, str]:
    if not path.is_file():  # a pipe can be read only once
        raise OSError
    with path.open("rb") as file:
        return str(path.absolute()), file_digest(file, "sha256").hexdigest()

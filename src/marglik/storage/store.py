"""A folder of finished results, so that a rerun does only what is missing."""

import json
from dataclasses import dataclass, fields
from pathlib import Path

from marglik.common.files import file_stem, write_text
from marglik.common.provenance import as_seed, versions
from marglik.methods.evidence import Evidence
from marglik.methods.method import Method
from marglik.storage.fingerprint import digest
from marglik.storage.saving import FORMAT_VERSION, evidence_document, evidence_from, to_json


@dataclass(frozen=True)
class Slot:
    """The place of one result. Its name is a digest of all that the result depends on."""

    path: Path

    @staticmethod
    def of(
        out: Path, model_fingerprint: str, method: Method, seed: int, budget: int | None = None
    ) -> "Slot":
        settings = {each.name: getattr(method, each.name) for each in fields(method)}
        settings |= {"budget": budget} if budget else {}
        key = digest([FORMAT_VERSION, versions(), model_fingerprint, method.name, settings, seed])
        return Slot(out.absolute() / "results" / f"{file_stem(method.name)}-{key[:32]}.json")

    @property
    def checkpoint(self) -> Path:
        return self.path.with_suffix(".checkpoint.npy")

    def read(self) -> Evidence | None:
        try:
            return evidence_from(json.loads(self.path.read_text("utf-8")), self.path.parent)
        except (OSError, ValueError, KeyError, TypeError):
            return None  # missing or damaged, and either way to be made again

    def write(self, result: Evidence) -> None:
        if result.status != "failed":  # a failure may have been the machine's, so it is tried again
            document = evidence_document(result, self.path.parent)
            header = {"format": "marglik.evidence", "format_version": FORMAT_VERSION}
            write_text(self.path, to_json(header | document))
        self.checkpoint.unlink(missing_ok=True)


def seed_for(out: Path | None, seed: int | None) -> int:
    """The seed given. Without one, a folder keeps the first drawn, so that its reruns resume."""
    if out is None or seed is not None:
        return as_seed(seed)
    path = out / "results" / "seed.txt"
    try:
        return as_seed(int(path.read_text()))
    except (OSError, ValueError):
        seed = as_seed(None)
        write_text(path, f"{seed}\n")
        return seed

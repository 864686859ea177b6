"""A folder of finished results, so that a rerun does only what is missing."""

import json
from contextlib import suppress
from dataclasses import dataclass, fields
from pathlib import Path

import numpy as np

from marglik.common.errors import MarglikError
from marglik.common.files import file_stem, write_text
from marglik.common.provenance import as_seed, versions
from marglik.fitting.witness import holds
from marglik.methods.evidence import Evidence
from marglik.methods.method import Method
from marglik.model.targets.target import Target
from marglik.storage.fingerprint import digest
from marglik.storage.freshness import witness_of
from marglik.storage.saving import (
    FORMAT_VERSION,
    evidence_document,
    evidence_from,
    is_intact,
    sealed,
)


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

    def read(self, target: Target) -> Evidence | None:
        """None if the result is missing, damaged or stale, and so to be made again."""
        try:
            document = json.loads(self.path.read_text("utf-8"))
            if not is_intact(document):
                return None
            values, expected = (np.array(each, dtype=float) for each in document["witness"])
            values = values.reshape(len(expected), len(target.parameters))
            if not holds(target.raw_log_likelihood, (values, expected)):
                return None
            return evidence_from(document, self.path.parent)
        except (OSError, ValueError, KeyError, TypeError, AttributeError, RecursionError):
            return None

    def write(self, target: Target, result: Evidence) -> None:
        if result.status != "failed":  # a failure may have been the machine's, so it is tried again
            document = evidence_document(result, self.path.parent)
            header = {"format": "marglik.evidence", "format_version": FORMAT_VERSION}
            witness = witness_of(target, result.fit, result.draws)
            write_text(self.path, sealed(header | document | {"witness": witness}))
        with suppress(OSError):
            self.checkpoint.unlink()


def seed_for(out: Path | None, seed: int | None) -> int:
    """The seed given. Without one, a folder keeps the first drawn, so that its reruns resume."""
    if out is None or seed is not None:
        return as_seed(seed)
    path = out / "results" / "seed.txt"
    try:
        return as_seed(int(path.read_text()))
    except (OSError, ValueError):
        seed = as_seed(None)
        with suppress(MarglikError):  # the results then cannot be kept either, and say so
            write_text(path, f"{seed}\n")
        return seed

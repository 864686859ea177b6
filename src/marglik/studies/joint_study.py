"""A study whose models each cover all its data sets: a global fit."""

from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from marglik.api import distinct
from marglik.common import progress
from marglik.common.errors import MarglikError
from marglik.model.data import Data
from marglik.model.declarations.joint import joined
from marglik.model.declarations.model import Model
from marglik.studies.sources import Spec
from marglik.studies.study import Parts, Study, require_priors_used

MAX_DATA_SETS = 500
#: The keys that concern the whole comparison, and so cannot differ between its data sets.
OF_THE_WHOLE = (
    *("tolerance", "budget", "loo", "derived", "notes", "units", "shared"),
    *("factors", "prior_odds", "importance", "doubts"),
)


def merged(common: Mapping[str, Any], own: Mapping[str, Any]) -> Spec:
    """Return the common tables with a data set's own entries in the place of theirs."""
    found = dict(common)
    for key, value in own.items():
        found[key] = merged(common.get(key, {}), value) if isinstance(value, dict) else value
    return found


@dataclass(frozen=True)
class JointStudy(Study):
    """Its `spec` has what is common, and under "each" what is each data set's own."""

    @property
    def members(self) -> list[Spec]:
        common = {key: value for key, value in self.spec.items() if key != "each"}
        return [merged(common, own) for own in self.spec["each"]]

    def models(self) -> dict[str, Model]:
        if len(members := self.members) > MAX_DATA_SETS:
            raise MarglikError(f"A joint study is limited to {MAX_DATA_SETS} data sets.")
        resolutions: dict[str, Data] = {}
        every = [Parts.of(member, resolutions) for member in members]
        titles = distinct([_title(*pair) for pair in zip(members, every, strict=True)])
        models = {}
        for name in members[0]["models"]:
            progress.report(f"declaring {name}", 0, 1)
            own = [_model(name, *each) for each in zip(titles, members, every, strict=True)]
            try:
                model = joined(dict(enumerate(own, 1)), self.shared(name), titles)
            except MarglikError as error:
                raise MarglikError(f"Model {name!r}: {error}") from None
            models[name] = model.labelled(**self.spec.get("factors", {}).get(name, {}))
        require_priors_used(every)
        return models

    def shared(self, model: str) -> list[str]:
        given = self.spec.get("shared", {}).get(model, [])
        if not all(isinstance(each, str) for each in given):
            raise MarglikError(f"[shared] must hold the names of parameters, not {given!r}.")
        return [given] if isinstance(given, str) else given


def _title(member: Spec, parts: Parts) -> str:
    if "name" in member or parts.data.q is not None:
        return member.get("name") or f"Q={parts.data.q:g}"
    return f"{Path(member['data']['file']).name} {member['data'].get('channel', '')}".strip()


def _model(name: str, title: str, member: Spec, parts: Parts) -> Model:
    try:
        return parts.model(member["models"][name], member.get("near", {}).get(name))
    except MarglikError as error:
        raise MarglikError(f"Model {name!r} of {title}: {error}") from None

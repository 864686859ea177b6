"""Is a parameter the same in several data sets? The study behind ``--shared``."""

import re
from collections.abc import Mapping, Sequence
from typing import Any

from marglik.common.errors import MarglikError, suggestion
from marglik.common.phrases import in_words
from marglik.studies.alone import EFFORT, FITS, Member, common_model, common_unit, widest
from marglik.studies.joint_study import JointStudy
from marglik.studies.sources import Spec, load_raw
from marglik.studies.study import POWERS, Study

_PRIORS = (
    "Both models give {} the same prior, which covers those of the single data sets. The wider it "
    "is, the more agreement counts for sharing."
)
_ORIGINS = (
    "The data sets' curves start from, or are scaled to, different x, so {} may not mean the same "
    "in each. Give them one --range."
)


def require_several(sources: Mapping[str, Spec]) -> None:
    """Refuse a single data set, or one that cannot be read, before any time is spent."""
    for source in sources.values():
        if "failure" in source:
            raise MarglikError(source["failure"])
        load_raw(source)
    if len(sources) < 2:
        raise MarglikError(
            "--shared needs two or more data sets: several files, --channel all or --by."
        )


def sharing_study(studies: Sequence[Study], names: Sequence[str]) -> JointStudy:
    """Return the study of two models: with these parameters shared, and with them separate."""
    for study in studies:
        _require_parameters(study, names)
    common_unit(studies)
    common = common_model(studies, lambda _, fit: _has(fit, names))
    words, members = in_words(names), common.members
    models = [f"{kind} {' & '.join(names)}" for kind in ("shared", "separate")]
    tables = [_table(each, models) for each in members]
    warnings = common.warnings + [_ORIGINS.format(words)] * _has_other_origins(tables, names)
    spec = {
        "joint": True,
        "notes": [*common.notes, _PRIORS.format(words)],
        "derived": studies[0].spec.get("derived", []),
        "priors": _common_priors(members, names),
        "shared": {models[0]: list(names)},
        "doubts": dict.fromkeys(models, warnings) if warnings else {},
        "importance": dict.fromkeys(models, EFFORT),
        "each": tables,
    }
    return JointStudy("joint", {key: value for key, value in spec.items() if value})


def _table(member: Member, models: Sequence[str]) -> Spec:
    start: dict[str, float] = member.fit["values"]
    return member.table(dict.fromkeys(models, member.text), dict.fromkeys(models, start))


def _has(fit: Spec, names: Sequence[str]) -> bool:
    return set(names) <= {*fit["stems"], *fit["stems"].values()}


def _require_parameters(study: Study, names: Sequence[str]) -> None:
    if "failure" in study.spec:
        raise MarglikError(f"{study.name}: {study.spec['failure']}")
    stems = [fit["stems"] for fit in study.spec.get(FITS, {}).values()]
    known = list(dict.fromkeys(name for each in stems for name in (*each.values(), *each)))
    for name in (each for each in names if each not in known):
        raise MarglikError(
            f"--shared: no model of {study.name} has a parameter {name!r}. "
            + suggestion(name, known)
        )


def _common_priors(members: Sequence[Member], names: Sequence[str]) -> dict[str, str]:
    """For every parameter of their stems, so that lines that were alike stay so."""
    ranges: dict[str, list[list[Any]]] = {}
    for fit in (each.fit for each in members):
        stems = {fit["stems"].get(name, name) for name in names}
        for name in (name for name, stem in fit["stems"].items() if stem in stems):
            ranges.setdefault(name, []).append(fit["ranges"][name])
    found = {name: widest(name, each) for name, each in ranges.items()}
    stem_of = {name: stem for each in members for name, stem in each.fit["stems"].items()}
    # A data set that was given further lines has no ranges of its own for them.
    first = {stem_of[name]: prior for name, prior in reversed(found.items())}
    is_grown = any(each.text != each.study.spec["models"][each.model] for each in members)
    is_alike = all(prior == first[stem_of[name]] for name, prior in found.items())
    return first if is_grown or is_alike else found


def _has_other_origins(tables: Sequence[Spec], names: Sequence[str]) -> bool:
    """Whether a size is shared between curves whose fixed numbers or formulas differ."""

    def fixed(curve: Spec) -> tuple[object, ...]:
        return curve.get("formula"), *(
            v for v in curve["priors"].values() if not isinstance(v, str)
        )

    for stem in {re.sub(r"(_\d+)+$", "", name) for name in names} - POWERS.keys():
        curves = [c for each in tables for c in each["curves"].values() if stem in c["priors"]]
        if len(set(map(fixed, curves))) > 1:
            return True
    return False

"""Reading and writing study files, which are TOML."""

import os
import re
import tomllib
from collections.abc import Sequence
from functools import partial
from pathlib import Path
from typing import Any

from marglik.common.errors import MarglikError, suggestion
from marglik.common.files import write_text
from marglik.readers.decoding import decode, plain
from marglik.studies.expressions import names_in, split_noise, variables_in
from marglik.studies.joint_study import OF_THE_WHOLE, JointStudy, merged
from marglik.studies.sources import TABLES, Spec
from marglik.studies.study import DERIVED, Study, takes_resolution

#: Raise this with any change that an older release could misread, and keep reading the old form.
FORMAT_VERSION = 1
MAX_BYTES = 20 * 2**20

_NUMBER, _PRIOR = (int, float), (str, int, float)
_SOURCE = {
    "file": str,
    "channel": (int, str),
    "range": [_NUMBER],
    "exclude": [[_NUMBER]],
    "columns": [(int, str)],
    "errors": _PRIOR,
    "cov": str,
    "separator": str,
    "decimal": str,
    "encoding": str,
    "by": (int, str),
    "x_unit": str,
    "to_unit": str,
}
_NOISE = {"type": str, "scale": _PRIOR, "nu": _PRIOR, "rho": (*_PRIOR, list), "alpha": _PRIOR}
# A dict is a table of those keys, "*" standing for any key, and a list an array of that kind.
_PART: dict[str, Any] = {
    "name": str,
    "tolerance": _NUMBER,
    "budget": int,
    "loo": bool,
    "derived": [str],
    "notes": [str],
    "failure": str,
    "data": _SOURCE
    | {"forward": (int, str), "backward": (int, str), "alpha": _NUMBER, "time_zero": _NUMBER},
    "resolution": _SOURCE,
    "response": _SOURCE | {"baseline": _NUMBER},
    "labels": {"x": str, "y": str},
    "noise": _NOISE,
    "noises": {"*": _NOISE},
    "curves": {"*": {"type": str, "formula": str, "priors": {"*": _PRIOR}}},
    "models": {"*": str},
    "factors": {"*": {"*": (str, int, float, bool)}},
    "near": {"*": {"*": _NUMBER}},
    "prior_odds": {"*": _NUMBER},
    "importance": {"*": {"target_error": _NUMBER, "max_draws": int, "alone": bool}},
    "doubts": {"*": (str, list)},
    "priors": {"*": _PRIOR},
    "units": {"*": str},
    "shared": {"*": (str, list)},
}
_FILE = {"format": int, "seed": int, "methods": [str], "joint": bool, **_PART, "each": [_PART]}
#: The parameter from which each derived value is made.
_NEEDS = {"eisf": "area", "lifetimes": "tau", "residence_time": "jump_length"}
_PATH_LINE = re.compile(r'\s*(file|cov)\s*=(?!.*\\"[^#]*")')
_KINDS = {
    str: "text",
    int: "a whole number",
    float: "a number",
    bool: "true or false",
    list: "a list",
}


def read_study(path: Path) -> tuple[list[Study], Spec]:
    """The file's studies, one for each data set, and its seed and methods."""
    try:
        document = _document(path)
        if isinstance(version := document.get("format"), int) and version > FORMAT_VERSION:
            raise MarglikError(
                f"its format is {version}, newer than this release. Upgrade marglik."
            )
        _check(document, _FILE, "")
        settings: Spec = {
            key: document.pop(key) for key in ("format", "seed", "methods") if key in document
        }
        own, folder = document.pop("each", None) or [{}], path.absolute().parent
        if document.pop("joint", False):
            studies: list[Study] = [_joint_study(document, own, folder)]
        elif any("shared" in each for each in (document, *own)):
            raise MarglikError("[shared] needs joint = true at the top, which joins the data sets.")
        else:
            studies = [_study(merged(document, each), folder) for each in own]
        _refuse_unused(
            [each for study in studies for each in study.members if "failure" not in each]
        )
        return studies, settings
    except MarglikError as error:
        raise MarglikError(f"Cannot use {path}: {error}") from None


def _document(path: Path) -> Spec:
    try:
        if not path.is_file() or path.stat().st_size > MAX_BYTES:
            path.stat()
            raise MarglikError(f"a study is a file of at most {MAX_BYTES >> 20} MB.")
        text = decode(path.read_bytes(), None).lstrip("\ufeff")
    except OSError as error:
        raise MarglikError(f"{error.strerror}.") from None
    # In a Windows path a backslash is no escape, though "new\test.csv" would parse as one.
    text = "\n".join(
        line.replace("\\\\", "/").replace("\\", "/") if _PATH_LINE.match(line) else line
        for line in re.split(r"\r*\n|\r", text)
    )
    try:
        return tomllib.loads(text)
    except (ValueError, RecursionError) as error:
        try:  # word processors curl quotes and change dashes and spaces
            return tomllib.loads(plain(text).translate(str.maketrans("“”„‘’", '"""\'\'')))
        except (ValueError, RecursionError):
            raise MarglikError(f"it is not valid TOML: {error}.") from None


def _check(value: Any, schema: Any, where: str) -> None:
    if isinstance(schema, dict):
        if not isinstance(value, dict):
            raise MarglikError(f"{where} must be a table, such as [{where}].")
        for key, inner in value.items():
            if key not in schema and "*" not in schema:
                place = f" in [{where}]" if where else ""
                misplaced = " It belongs at the top, before any table." if key in _FILE else ""
                raise MarglikError(
                    f"there is no key {key!r}{place}.{misplaced or ' ' + suggestion(key, schema)}"
                )
            _check(inner, schema.get(key, schema.get("*")), f"{where}.{key}".lstrip("."))
    elif isinstance(schema, list):
        if not isinstance(value, list):
            raise MarglikError(f"{where} must be a list in square brackets, not {value!r}.")
        for item in value:
            _check(item, schema[0], where)
    else:
        kinds = schema if isinstance(schema, tuple) else (schema,)
        if type(value) not in kinds:
            wanted = " or ".join(_KINDS[k] for k in kinds if k is not int or float not in kinds)
            raise MarglikError(f"{where} must be {wanted}, not {value!r}.")


def _study(spec: Spec, folder: Path) -> Study:
    if "failure" in spec:
        return Study(spec.pop("name", "data"), spec)
    if not spec.get("models"):
        raise MarglikError('it needs a [models] table with entries such as one = "level + line".')
    for table in (each for each in TABLES if each in spec or each == "data"):
        if "file" not in spec.get(table, {}):
            raise MarglikError(f'it needs a [{table}] table with file = "...".')
        if len(spec[table].get("range", (0, 1))) != 2:
            raise MarglikError(f"{table}.range must be two numbers, such as [0.1, 15].")
    for key, known in (
        ("derived", DERIVED),
        ("doubts", spec["models"]),
        ("factors", spec["models"]),
        ("near", spec["models"]),
        ("importance", spec["models"]),
        ("prior_odds", spec["models"]),
        ("shared", spec["models"]),
    ):
        for name in set(spec.get(key, ())) - set(known):
            raise MarglikError(f"{key} cannot name {name!r}. {suggestion(name, known)}")
    spec = with_paths(spec, partial(_from_folder, folder))
    return Study(spec.pop("name", Path(spec["data"]["file"]).name), spec)


def _from_folder(folder: Path, path: str) -> str:
    return str(folder / os.path.expanduser(path.replace("\\", "/")))


def _joint_study(common: Spec, own: list[Spec], folder: Path) -> JointStudy:
    if len(own) < 2:
        raise MarglikError(
            "joint = true needs an [[each]] table for each of two or more data sets."
        )
    for key in (key for each in own for key in (*OF_THE_WHOLE, "failure") if key in each):
        raise MarglikError(f"in a joint study, {key} is of the whole and cannot be in [[each]].")
    name = common.pop("name", "joint")
    members = [_study(merged(common, each), folder).spec for each in own]
    if len({frozenset(each["models"]) for each in members}) > 1:
        raise MarglikError("in a joint study, every data set needs models of the same names.")
    spec = common | {"joint": True, "each": own}
    return JointStudy(name, with_paths(spec, partial(_from_folder, folder)))


def _refuse_unused(specs: Sequence[Spec]) -> None:
    """What nothing uses was most likely meant to be used. Of many data sets, one use will do."""
    given, used = dict[str, None](), set[str]()
    for spec in specs:
        curves, tables = spec.get("curves", {}), [t for t in TABLES[1:] if t in spec]
        named = {name for text in spec["models"].values() for name in names_in(text)}
        given |= {f"noises.{name}": None for name in spec.get("noises", ())}
        used |= {f"noises.{split_noise(text)[1]}" for text in spec["models"].values()}
        if (
            named
            - curves.keys()
            - {"regression"}
            - {p for c in curves.values() for p in c.get("priors", ())}
        ):
            return  # a wrong name, which has its own error
        given |= dict.fromkeys([*tables, *(f"curves.{name}" for name in curves)])
        used |= {f"curves.{name}" for name in named}
        active = [curves[name] for name in named & curves.keys()]
        used |= set(tables[:1]) if any(map(takes_resolution, active)) else set()
        stems = {stem.split("_")[-1] for each in active for stem in each.get("priors", ())}
        given |= {f"derived: {word}": None for word in spec.get("derived", ())}
        stems |= {name for text in spec["models"].values() for name in variables_in(text)}
        used |= {f"derived: {word}" for word, stem in _NEEDS.items() if stem in stems}
    for name in (each for each in given if each not in used):
        if name in TABLES:
            advice = (
                'Only curves of type "lifetime" and "qens.…" are convolved, with one such table'
            )
        else:
            advice = "Use it in a model, or take it out" if "." in name else "Take it out"
        raise MarglikError(f"nothing uses [{name}]. {advice}.")


def with_paths(spec: Spec, change: Any) -> Spec:
    """Return the spec with `change` applied to the path of each file."""
    if "each" in spec:
        spec = spec | {"each": [with_paths(each, change) for each in spec["each"]]}
    return spec | {
        table: spec[table]
        | {key: change(spec[table][key]) for key in ("file", "cov") if key in spec[table]}
        for table in TABLES
        if table in spec
    }


def write_study(path: Path, studies: Sequence[Study], settings: Spec) -> None:
    """Write a file that reruns to the same numbers, with paths relative to where it is put."""
    import tomli_w

    def relative(file: str) -> str:
        try:
            return Path(os.path.relpath(Path(file).resolve(), path.resolve().parent)).as_posix()
        except ValueError:  # on another drive
            return Path(file).as_posix()

    parts = [{"name": study.name, **with_paths(study.spec, relative)} for study in studies]
    document = {"format": FORMAT_VERSION, **settings} | (
        parts[0] if len(parts) == 1 else {"each": parts}
    )
    write_text(path, tomli_w.dumps(document))

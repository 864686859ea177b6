"""Digests of data, functions and settings, so that no change is served an old result."""

import dataclasses
import dis
import hashlib
import os
import sys
from collections.abc import Iterator, Mapping
from contextlib import suppress
from functools import cached_property, partial
from importlib.util import find_spec
from inspect import ismemberdescriptor
from pathlib import Path, PurePath
from types import CodeType, FunctionType, MethodType, ModuleType
from typing import Any
from uuid import uuid4

import numpy as np

from marglik.common.arrays import Array
from marglik.model.batched import probe_values
from marglik.model.data import Data
from marglik.model.priors.prior import Prior
from marglik.model.targets.target import Target
from marglik.storage.installed import release_of

_DEEPEST = 40


def digest(value: Any) -> str:
    found = hashlib.sha256()
    for part in _parts(value, ()):
        found.update(len(part).to_bytes(8, "little") + part)
    return found.hexdigest()


def imported_digest(function: Any) -> tuple[int, str] | None:
    """This process and the function's digest, if the function is sent to workers by its name.

    A worker then imports it afresh, without any later change to its module's globals.
    """
    module = getattr(function, "__module__", "__main__")
    named = getattr(sys.modules.get(module), getattr(function, "__qualname__", ""), None)
    return (os.getpid(), digest(function)) if named is function and module != "__main__" else None


def data_fingerprint(target: Target) -> str | None:
    if target.curves:
        return digest([each.data for each in target.curves.series])
    return None if target.observed is None else digest(target.observed)


def behaviour(target: Target) -> Array:
    """The likelihood at fixed points, which shows changes that reading the code cannot."""
    with np.errstate(all="ignore"):
        return target.raw_log_likelihood(probe_values(target.parameters, 8))


def model_fingerprint(target: Target) -> str:
    # Rounded, since the last digits depend on the processor.
    probes = [f"{value:.9g}" for value in behaviour(target)]
    return digest(
        [target.sources(), target.parameters.priors, target.reasons, target.hints, probes]
    )


def _parts(value: Any, path: tuple[int, ...]) -> Iterator[bytes]:
    yield type(value).__name__.encode()
    if isinstance(value, np.ndarray | np.generic) and not value.dtype.hasobject:
        yield f"{value.dtype}{value.shape}".encode() + value.tobytes()
    elif value is None or isinstance(
        value, str | bytes | int | float | complex | Prior | PurePath | range
    ):
        yield repr(value).encode(errors="backslashreplace")
    elif id(value) not in path:
        if len(path) > _DEEPEST:
            yield uuid4().bytes  # what cannot be read in full must never match
            return
        for child in _children(value):
            yield from _parts(child, (*path, id(value)))


def _children(value: Any) -> list[Any]:
    if isinstance(value, Data):
        return [value.x, value.y, value.sigma, value.cov]
    if isinstance(value, Mapping):
        return [part for pair in value.items() for part in pair]
    if isinstance(value, list | tuple):
        return list(value)
    if isinstance(value, set | frozenset):
        return sorted(map(digest, value))
    if isinstance(value, np.ndarray):
        return value.ravel().tolist()
    if isinstance(value, partial):
        return [value.func, value.args, value.keywords]
    if isinstance(value, MethodType):
        return [value.__func__, value.__self__]
    if isinstance(value, CodeType):
        return [value.co_code, value.co_consts, value.co_names, value.co_varnames]
    if isinstance(value, FunctionType):
        return _function_children(value)
    if isinstance(value, ModuleType):
        return [value.__name__, *_release(value)]
    if isinstance(value, np.ufunc):
        return [value.__name__]
    if isinstance(value, type):
        return _class_children(value)
    if isinstance(value, property):
        return [value.fget]
    if isinstance(value, cached_property):
        return [value.func]
    if isinstance(value, staticmethod | classmethod):
        return [value.__func__]
    return _object_children(value)


def _class_children(kind: type) -> list[Any]:
    if _is_library(kind):
        return [kind.__qualname__, *_release(kind)]
    own = {
        name: each
        for name, each in vars(kind).items()
        if (callable(each) or not name.startswith(("__", "_abc_"))) and not ismemberdescriptor(each)
    }
    return [kind.__qualname__, own, kind.__bases__]


def _object_children(value: Any) -> list[Any]:
    if hasattr(value, "py_func"):  # compiled by Numba
        return [value.py_func]
    if hasattr(value, "cache_info"):  # by lru_cache
        return [value.__wrapped__]
    if dataclasses.is_dataclass(value):
        return [type(value), *(getattr(value, each.name) for each in dataclasses.fields(value))]
    if isinstance(value, np.random.RandomState | np.random.Generator):
        return []  # SciPy's distributions carry one, and a likelihood does not draw from it
    try:
        recipe = value.__reduce_ex__(4)  # how it would be copied, which covers all its state
    except Exception:
        return [uuid4().bytes]
    if isinstance(recipe, str):
        return [recipe]
    state = list(recipe[1:3])
    if len(state) > 1 and isinstance(state[1], dict):  # a cached property is kept only once used
        is_cached = {k: isinstance(getattr(type(value), k, 0), cached_property) for k in state[1]}
        state[1] = {k: each for k, each in state[1].items() if not is_cached[k]} or None
    return [type(value), *state, *(list(each) for each in recipe[3:5] if each)]


def _function_children(function: FunctionType) -> list[Any]:
    cells = []
    for cell in function.__closure__ or ():
        try:
            cells.append(cell.cell_contents)
        except ValueError:  # not yet assigned
            cells.append(None)
    defaults = [function.__defaults__, function.__kwdefaults__]
    if _is_library(function):
        return [function.__module__, function.__qualname__, cells, defaults, *_release(function)]
    names = _names(function.__code__)
    used = {name: function.__globals__[name] for name in names if name in function.__globals__}
    taken = _taken([*used.values(), *cells, *(function.__defaults__ or ())], names)
    inside = _imported_inside(function.__code__, function.__globals__.get("__package__") or "")
    return [function.__code__, cells, defaults, used, taken, inside]


def _taken(values: list[Any], names: list[str]) -> list[dict[str, Any]]:
    """What a function takes from the user's own modules, as in ``package.module.helper``."""
    found: dict[str, dict[str, Any]] = {}
    while values:
        module = values.pop()
        if isinstance(module, ModuleType) and not (module.__name__ in found or _is_library(module)):
            own = found[module.__name__] = {k: vars(module)[k] for k in names if k in vars(module)}
            values += own.values()
    return list(found.values())


def _imported_inside(code: CodeType, package: str) -> list[bytes]:
    """The source of the user's own modules that a function imports only when it runs."""
    inner = (each for each in code.co_consts if isinstance(each, CodeType))
    found = [source for each in inner for source in _imported_inside(each, package)]
    steps = [op for op in dis.get_instructions(code) if op.opname != "EXTENDED_ARG"]
    # Two steps before an import stands its number of leading dots.
    imports = (at for at, op in enumerate(steps) if op.opname == "IMPORT_NAME")
    names = {package if steps[at - 2].argval else steps[at].argval for at in imports}
    for name in sorted({each.partition(".")[0] for each in names}):
        with suppress(ImportError, ValueError, OSError, AttributeError):
            top = find_spec(name)
            if not top or top.name == "marglik":
                continue
            if (release := release_of(top.name, top.origin or "")) is not None:
                found += [release.encode()] * bool(release)
            else:
                folders = top.submodule_search_locations or ()
                paths = [path for folder in folders for path in sorted(Path(folder).rglob("*.py"))]
                found += [path.read_bytes() for path in paths or [Path(top.origin or "")]]
    return found


def _names(code: CodeType) -> list[str]:
    inner = [name for each in code.co_consts if isinstance(each, CodeType) for name in _names(each)]
    return list(dict.fromkeys([*code.co_names, *inner]))


def _is_library(value: Any) -> bool:
    return _release_of_module(value) is not None


def _release(value: Any) -> list[str]:
    """What stands for the code of a package that is installed outside the usual folders."""
    return [release] if (release := _release_of_module(value)) else []


def _release_of_module(value: Any) -> str | None:
    name = value.__name__ if isinstance(value, ModuleType) else value.__module__ or ""
    if name == "__main__":
        return None
    if name.split(".")[0] == "marglik" or name in sys.builtin_module_names:
        return ""
    module = sys.modules.get(name)
    return release_of(getattr(module, "__name__", name), getattr(module, "__file__", None) or "")


def differs_here(function: Any, expected: tuple[int, str] | None) -> bool:
    """On a worker: whether a function is no longer as `imported_digest` found it."""
    return bool(expected and expected[0] != os.getpid() and digest(function) != expected[1])

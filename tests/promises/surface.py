"""The public surface as plain data: names, arguments, attributes and flags.

To record a release: python -m tests.promises.surface > tests/fixtures/release-COMMIT/surface.json
"""

import dataclasses
import inspect
import json

import numpy as np

import marglik as ml
from marglik.cli.arguments import parser


def arguments(function):
    """Each argument's name, how it may be passed, and whether it has a default."""
    return [
        f"{each.name} {each.kind.name} {'required' if each.default is each.empty else 'optional'}"
        for each in inspect.signature(function).parameters.values()
    ]


def public_objects():
    """Everything that `__all__` lists, by dotted name, and the results that calls return."""
    found, modules = {}, [("ml", ml)]
    for prefix, module in modules:
        for name in module.__all__:
            member = found[f"{prefix}.{name}"] = getattr(module, name)
            if inspect.ismodule(member):
                modules.append((f"{prefix}.{name}", member))
    return found | _results()


def _results():
    x, quick = np.linspace(0, 1, 12), {"methods": ["laplace", "importance"], "seed": 1}
    data = ml.Data(x, x + 0.1 * np.cos(40 * x), 0.1)
    line = ml.curves.polynomial(c0=ml.Normal(0, 1), c1=ml.Normal(0, 1))
    comparison = ml.compare({"a": line.given(data)}, **quick)
    return {
        "data": data,
        "fit": comparison.fits["a"],
        "evidence": comparison["a"]["laplace"],
        "cost": comparison["a"]["laplace"].cost,
        "comparison": comparison,
        "log Bayes factor": comparison.log_bayes_factor("a", "a"),
        "sensitivity": comparison.sensitivity([1]),
        "batch": ml.compare_many(lambda each: {"a": line.given(each)}, [data], **quick),
        "subsets": ml.search_subsets(ml.bases.polynomial(x, 1), data),
        "map": ml.evidence_map(line.given(data), {"c0": [0], "c1": [1]}),
        "simulation": ml.simulate({"a": line}, x, 0.1, repeats=1, **quick),
        "flat": line.given(data).flat(),
        "layout": comparison["a"]["importance"].layout,
        "validation": ml.validate("laplace", ["coin"], workers=1),
    }


def _members(name, thing):
    if inspect.ismodule(thing) or isinstance(thing, str):
        return {name: None}
    is_declaration = inspect.isclass(thing) or inspect.isfunction(thing)
    found = {name: arguments(thing) if is_declaration and thing is not ml.MarglikError else None}
    fields = dataclasses.fields(thing) if dataclasses.is_dataclass(thing) else ()
    for attribute in {*dir(thing), *(each.name for each in fields)}:
        if not attribute.startswith("_"):
            member = inspect.getattr_static(thing, attribute, None)
            is_method = inspect.isfunction(member) or isinstance(member, staticmethod)
            found[f"{name}.{attribute}"] = arguments(member) if is_method else None
    if hasattr(thing, "to_frame") and not is_declaration:
        found |= {f"{name}.to_frame()[{column}]": None for column in thing.to_frame()}
    return found


def flags():
    (commands,) = (each.choices for each in parser()._actions if isinstance(each.choices, dict))
    return {
        f"marglik {command} {flag}": [f"takes {action.nargs}", f"required {action.required}"]
        for command, options in commands.items()
        for action in options._actions
        for flag in action.option_strings or [action.dest]
    }


def surface():
    found = {}
    for name, thing in public_objects().items():
        found |= _members(name, thing)
    return dict(sorted((found | flags()).items()))


if __name__ == "__main__":
    print("{\n" + ",\n".join(json.dumps({k: v})[1:-1] for k, v in surface().items()) + "\n}")

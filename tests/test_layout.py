import ast
import re
import subprocess
import sys

from tests.helpers import ROOT


def test_importing_leaves_the_heavy_packages_alone():
    heavy = "{'pymc', 'arviz', 'dynesty', 'pandas', 'matplotlib', 'scipy.stats', 'h5py'}"
    code = f"import sys, marglik.cli; print({heavy} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "set()"


def private_reaches(source):
    """Private attributes that a module uses but neither defines nor assigns, and such imports."""
    nodes = list(ast.walk(ast.parse(source)))
    own = {getattr(node, "name", None) for node in nodes if not isinstance(node, ast.alias)}
    for node in nodes:
        if isinstance(getattr(node, "ctx", None), ast.Store):
            own.add(getattr(node, "id", None) or getattr(node, "attr", None))
    used = {node.attr for node in nodes if isinstance(node, ast.Attribute)} - own
    for node in nodes:
        if isinstance(node, ast.ImportFrom) and node.module.startswith("marglik"):
            used |= {each.name for each in node.names}
    # A named tuple's own members are public in all but spelling.
    return {name for name in used if re.match("_[^_]", name)} - {"_fields", "_replace"}


def test_no_module_reaches_into_anothers_private_members():
    assert private_reaches("from marglik.a import _b\nc._d") == {"_b", "_d"}
    found = {
        str(path): private_reaches(path.read_text("utf-8")) for path in ROOT.glob("src/**/*.py")
    }
    assert len(found) > 100
    assert not {path: names for path, names in found.items() if names}

"""The manual as a site, from the repository's own Markdown and notebooks."""

import inspect
import shutil
from pathlib import Path

import marglik

project, release = "marglik", marglik.__version__
copyright = "The marglik project"
root_doc = "README"
include_patterns = ["README.md", "docs/**", "notebooks/**"]
exclude_patterns = ["**/.ipynb_checkpoints"]
extensions = ["myst_nb", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]

myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 4
nb_execution_mode = "off"  # `make notebooks` runs them
autodoc_typehints = "none"
autodoc_member_order = "bysource"
napoleon_use_ivar = True

html_theme, html_title = "pydata_sphinx_theme", "marglik"
html_static_path, html_css_files = ["site.css"], ["site.css"]
html_show_sourcelink = html_copy_source = False
html_theme_options = {"navigation_with_keys": False}

_DOCS = Path(__file__).parent
_PAGES = """choosing models pymc own-methods papers verdicts curves commands files clusters
    quickbayes methods validation known-answers benchmarks architecture"""
# Contents are added as a page is read, so that the files stay plain Markdown.
_CONTENTS = {
    "README": ["docs/README", "Course <notebooks/README>", "docs/api"],
    "docs/README": _PAGES.split(),
    "docs/api": ["reference/*"],
    "notebooks/README": ["*", "solutions/*"],
}


def _public(module, path):
    for name in sorted(set(module.__all__) - {"__version__"}):
        member = getattr(module, name)
        if inspect.ismodule(member):
            yield from _public(member, f"{path}.{name}")
        else:
            yield path, name, member


def _entry(name, member):
    if inspect.isclass(member):
        inherited = "   :inherited-members: Mapping, object\n" * (name == "Comparison")
        return f".. autoclass:: {name}\n   :members:\n{inherited}"
    return f".. auto{'function' if inspect.isfunction(member) else 'data'}:: {name}\n"


def _write_reference(_):
    """A page for each public module."""
    shutil.rmtree(folder := _DOCS / "reference", ignore_errors=True)
    folder.mkdir()
    pages = {}
    for path, name, member in _public(marglik, "marglik"):
        head = f"{path}\n{'=' * len(path)}\n\n.. currentmodule:: {path}\n"
        pages.setdefault(path, [head]).append(_entry(name, member))
    for path, parts in pages.items():
        (folder / f"{path}.rst").write_text("\n".join(parts), "utf-8")


def _add_contents(_, page, source):
    if entries := _CONTENTS.get(page):
        hidden = "" if page.startswith("docs/") else ":hidden:\n"
        listed = "\n".join(entries)
        source[0] += f"\n\n```{{toctree}}\n:glob:\n:maxdepth: 1\n{hidden}\n{listed}\n```\n"


def _write_index(app, error):
    """The first page is the README."""
    if error is None:
        shutil.copy(app.outdir / "README.html", app.outdir / "index.html")


def setup(app):
    app.connect("builder-inited", _write_reference)
    app.connect("source-read", _add_contents)
    app.connect("build-finished", _write_index)

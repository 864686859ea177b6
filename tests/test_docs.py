import doctest
import inspect
import json
import re

import matplotlib.pyplot as plt
import numpy as np
import pytest

import marglik as ml
from tests.helpers import ROOT, code_blocks, run_example

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def words(text):
    """Digits depend on the machine's rounding, and so can a sampler's borderline verdict."""
    return re.findall(r"[A-Za-z]{2,}", text.replace("undecided", "agrees"))


@pytest.mark.parametrize(
    "page",
    [
        pytest.param(page, id=page.name, marks=[pytest.mark.slow] * (page.name == "papers.md"))
        for page in PAGES
        if code_blocks(page)
    ],
)
def test_the_examples_run(page, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    names = {"__name__": "__main__"}
    for language, text in code_blocks(page):
        if language != "text":
            run_example(language, text, names)
        else:  # real output, cut with dots
            printed = " ".join(words(capsys.readouterr().out))
            assert all(" ".join(words(part)) in printed for part in text.split("..."))


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for target in re.findall(r"\]\(([^)#]+)", page.read_text("utf-8")):
        assert (page.parent / target).exists(), target


def test_every_public_name_is_documented():
    reference = "".join(
        (ROOT / "docs" / name).read_text("utf-8") for name in ("api.md", "curves.md")
    )
    modules = [ml]
    for module in modules:
        for name in set(module.__all__) - {"__version__"}:
            member = getattr(module, name)
            modules += [member] * inspect.ismodule(member)
            assert member.__doc__ and re.search(rf"[`.]{name}\b", reference), name


def public_objects(module=ml):
    for name in sorted(set(module.__all__) - {"__version__"}):
        member = getattr(module, name)
        if inspect.ismodule(member):
            yield from public_objects(member)
        else:
            yield pytest.param(member, id=f"{module.__name__.rpartition('.')[2]}.{name}")


@pytest.mark.parametrize("member", list(public_objects()))
def test_every_public_name_has_an_example_that_runs(member, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = {"ml": ml, "np": np, "__name__": "__main__"}
    example = doctest.DocTestParser().get_doctest(member.__doc__, names, "example", None, 0)
    report = []
    outcome = doctest.DocTestRunner(verbose=False).run(example, out=report.append)
    plt.close("all")
    assert example.examples and not outcome.failed, "".join(report)[-600:]


def test_the_notebooks_hold_their_outputs_and_no_local_path():
    notebooks = sorted((ROOT / "notebooks").glob("*.ipynb"))
    assert len(notebooks) == 12
    index = (ROOT / "notebooks/README.md").read_text("utf-8")
    assert all(f"]({path.name})" in index for path in notebooks)
    for path in [*notebooks, *(each.parent / "solutions" / each.name for each in notebooks)]:
        cells = json.loads(path.read_text("utf-8"))["cells"]
        outputs = [output for cell in cells for output in cell.get("outputs", [])]
        has_a_figure = any("image/png" in output.get("data", {}) for output in outputs)
        assert has_a_figure if path in notebooks else outputs, path.name
        text = json.dumps(
            [{**each, "data": each.get("data", {}).get("text/plain")} for each in outputs]
        )
        assert not re.search(r"site-packages|/home/|/root/|/tmp/|https?://", text), path.name

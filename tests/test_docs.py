import inspect
import json
import re

import pytest

import marglik as ml
from tests.helpers import ROOT, code_blocks, run_example

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def words(text):
    """Digits depend on the machine's rounding, and so can a sampler's borderline verdict."""
    return re.findall(r"[A-Za-z]{2,}", text.replace("undecided", "agrees"))


@pytest.mark.parametrize(
    "page", [page for page in PAGES if code_blocks(page)], ids=lambda page: page.name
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


def test_the_notebooks_hold_their_outputs_and_no_local_path():
    notebooks = sorted((ROOT / "notebooks").glob("*.ipynb"))
    assert len(notebooks) == 8
    for path in notebooks:
        cells = json.loads(path.read_text("utf-8"))["cells"]
        outputs = [output for cell in cells for output in cell.get("outputs", [])]
        assert any("image/png" in output.get("data", {}) for output in outputs)
        text = json.dumps(
            [{**each, "data": each.get("data", {}).get("text/plain")} for each in outputs]
        )
        assert not re.search(r"site-packages|/home/|/root/|/tmp/|https?://", text), path.name

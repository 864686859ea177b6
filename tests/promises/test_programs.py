"""A program written against a release keeps working."""

import json
from pathlib import Path

import pytest

from tests.helpers import FIXTURES, ROOT, code_blocks, run_example
from tests.promises.surface import surface

RELEASES = sorted(FIXTURES.glob("release-*"))


def breaks(old, new):
    """Why a call that suited the old arguments could fail with the new ones."""
    if old is None or old == new:
        return []
    if new is None or (old[0:1] and old[0].startswith("takes")):
        return [f"{old} became {new}"]
    before, now = ([tuple(each.split()) for each in listed] for listed in (old, new))
    ordered = [each[:2] for each in before if each[1].startswith("POSITIONAL")]
    found = [] if ordered == [each[:2] for each in now[: len(ordered)]] else ["the order changed"]
    names = [name for name, _, _ in now]
    found += [f"{name} is gone" for name, _, _ in before if name not in names]
    needed = {name for name, _, need in before if need == "required"}
    return found + [
        f"{name} is now required"
        for name, kind, need in now
        if need == "required" and name not in needed and not kind.startswith("VAR")
    ]


@pytest.mark.parametrize("release", RELEASES, ids=lambda path: path.name)
def test_released_names_arguments_attributes_and_flags_remain(release):
    old, new = json.loads((release / "surface.json").read_text("utf-8")), surface()
    assert not old.keys() - new.keys()
    assert not {name: found for name in old if (found := breaks(old[name], new[name]))}


A, B = "a POSITIONAL_OR_KEYWORD required", "b POSITIONAL_OR_KEYWORD optional"


@pytest.mark.parametrize(
    ("new", "broken"),
    [
        ([A, B, "c KEYWORD_ONLY optional"], False),
        ([A], True),
        ([B, A], True),
        ([A, "b KEYWORD_ONLY optional"], True),
        ([A, "b POSITIONAL_OR_KEYWORD required"], True),
        ([A, B, "c KEYWORD_ONLY required"], True),
    ],
)
def test_the_guard_can_fail(new, broken):
    assert bool(breaks([A, B], new)) == broken


@pytest.mark.slow
@pytest.mark.parametrize(
    "page",
    [page for release in RELEASES for page in sorted(release.glob("*.md"))],
    ids=lambda page: str(Path(*page.parts[-2:])),
)
def test_released_examples_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names, blocks = {"__name__": "__main__"}, code_blocks(page)
    assert blocks
    today = ROOT / page.name if page.name == "README.md" else ROOT / "docs" / page.name
    if today.exists() and [each for each in code_blocks(today) if each in blocks] == blocks:
        pytest.skip("today's page has the same examples, and test_docs.py runs them")
    for language, text in blocks:
        run_example(language, text, names)

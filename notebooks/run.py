"""Run the lessons named, or all, each with its solutions. With --save, store the outputs."""

import sys
import time
from pathlib import Path

import nbclient
import nbformat

FOLDER = Path(__file__).parent


def run(path, is_saved):
    paths = path, path.parent / "solutions" / path.name
    books = [nbformat.read(each, 4) for each in paths]
    # One kernel serves both, so the cell by which the solutions load their lesson is left out.
    cells = [c for book in books for c in book.cells if "lesson" not in c.metadata.get("tags", ())]
    both = nbformat.v4.new_notebook(metadata=books[0].metadata)
    both.cells = cells
    ids = [cell.id for cell in cells]
    for index, cell in enumerate(cells):
        cell.id = str(index)
    nbclient.NotebookClient(both, timeout=900, record_timing=False).execute()
    for cell, own in zip(cells, ids, strict=True):
        cell.id = own
    if is_saved:
        for book, each in zip(books, paths, strict=True):
            nbformat.write(book, each)


if __name__ == "__main__":
    named = [Path(name) for name in sys.argv[1:] if name != "--save"]
    for lesson in named or sorted(FOLDER.glob("*.ipynb")):
        began = time.monotonic()
        run(lesson, "--save" in sys.argv)
        print(f"{lesson.name}: {time.monotonic() - began:.0f} s", flush=True)

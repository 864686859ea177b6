"""Run the notebooks named, or all of them. With --save, store their outputs."""

import sys
import time
from pathlib import Path

import nbclient
import nbformat

FOLDER = Path(__file__).parent

for path in [Path(name) for name in sys.argv[1:] if name != "--save"] or sorted(
    FOLDER.glob("*.ipynb")
):
    notebook, began = nbformat.read(path, 4), time.monotonic()
    nbclient.NotebookClient(notebook, timeout=600, record_timing=False).execute()
    if "--save" in sys.argv:
        nbformat.write(notebook, path)
    print(f"{path.name}: {time.monotonic() - began:.0f} s", flush=True)

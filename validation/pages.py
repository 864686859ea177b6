"""Writing a study's tables into the docs, and running its cases on every core."""

import os
import platform
import re
from pathlib import Path

import loky

DOCS = Path(__file__).parent.parent / "docs"


def markdown(header, rows):
    lines = [header, ["---"] * len(header), *rows]
    return "\n".join("| " + " | ".join(map(str, line)) + " |" for line in lines)


def publish(page, name, text):
    """Replace what stands between <!-- name --> and <!-- /name --> in a page of the docs."""
    print(text, flush=True)
    path = DOCS / page
    block = re.compile(rf"(<!-- {name} -->\n).*?(<!-- /{name} -->)", re.DOTALL)
    content, count = block.subn(
        lambda found: f"{found[1]}{text}\n{found[2]}", path.read_text("utf-8")
    )
    if count != 1:
        raise SystemExit(f"{path} needs one block named {name}.")
    path.write_text(content, "utf-8")


def machine():
    from importlib.metadata import version

    info = Path("/proc/cpuinfo")
    names = re.findall(r"model name\s*: (.*)", info.read_text()) if info.exists() else []
    processor = names[0] if names else platform.processor()
    packages = ", ".join(f"{name} {version(name)}" for name in ("numpy", "pymc", "dynesty"))
    return f"{processor}, {os.cpu_count()} cores, Python {platform.python_version()}, {packages}"


def in_parallel(function, cases):
    with loky.ProcessPoolExecutor(env={"OPENBLAS_NUM_THREADS": "1"}) as pool:
        yield from pool.map(function, cases)

"""Install marglik outside the checkout, from a wheel and from a git URL, and run its demo.

The dependencies are this environment's own, which holds only those that pyproject.toml requires.
"""

import os
import subprocess
import sys
import tempfile
from pathlib import Path

CHECKOUT = Path(__file__).resolve().parent.parent


def pip(*arguments):
    subprocess.run(
        [sys.executable, "-m", "pip", *map(str, arguments), "--quiet", "--no-deps"], check=True
    )


with tempfile.TemporaryDirectory() as name:
    folder = Path(name)
    pip("wheel", CHECKOUT, "--wheel-dir", folder)
    for index, source in enumerate([*folder.glob("*.whl"), f"git+{CHECKOUT.as_uri()}"]):
        site = folder / f"site{index}"
        pip("install", source, "--target", site)
        options = {"cwd": folder, "env": os.environ | {"PYTHONPATH": str(site)}, "text": True}
        code = "import marglik; print(marglik.__file__)"
        assert str(site) in subprocess.check_output([sys.executable, "-c", code], **options)
        command = [site / "bin" / "marglik", "demo", "--quiet", "--full"]
        printed = subprocess.check_output(command, **options)
        assert (
            "N=2 is the most probable" in printed and " failed " not in printed.split("Models")[0]
        )
        print(f"marglik demo runs from {'a git URL' if index else 'the wheel'}.")

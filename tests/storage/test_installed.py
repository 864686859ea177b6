import importlib
import sys
from base64 import urlsafe_b64encode
from hashlib import sha256

from marglik.storage.fingerprint import digest

SOURCE = "TABLE = [{}]\ndef shape(x):\n    return TABLE[0] * x\n"


def test_a_package_installed_elsewhere_is_named_and_the_users_own_is_read(tmp_path, monkeypatch):
    def install(text):
        (tmp_path / "elsewhere" / "shapes.py").write_text(text, newline="\n")
        found = urlsafe_b64encode(sha256(text.encode()).digest()).rstrip(b"=").decode()
        record = tmp_path / f"elsewhere-{len(text)}.dist-info" / "RECORD"
        for old in tmp_path.glob("*.dist-info/RECORD"):
            old.unlink()
        record.parent.mkdir()
        record.write_text(f"elsewhere/shapes.py,sha256={found},{len(text)}\n")

    def follows_its_globals(module):
        before = digest(module.shape)
        module.TABLE[0] += 1
        return digest(module.shape) != before

    (tmp_path / "elsewhere").mkdir()
    install(SOURCE.format(1))
    (tmp_path / "beside_it.py").write_text(SOURCE.format(1))
    monkeypatch.syspath_prepend(tmp_path)
    theirs, ours = map(importlib.import_module, ("elsewhere.shapes", "beside_it"))
    try:
        assert follows_its_globals(ours) and not follows_its_globals(theirs)
        first = digest(theirs.shape)
        install(SOURCE.format(22))
        assert digest(theirs.shape) != first and not follows_its_globals(theirs)
        (tmp_path / "elsewhere" / "shapes.py").write_text(SOURCE.format(333))  # edited in place
        assert follows_its_globals(theirs)
    finally:
        for name in ("elsewhere", "elsewhere.shapes", "beside_it"):
            del sys.modules[name]

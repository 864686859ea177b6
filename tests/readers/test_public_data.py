"""Fetching, from a server on loopback."""

import hashlib
import threading
from http.server import BaseHTTPRequestHandler, HTTPServer

import pytest

import marglik as ml
from marglik.cli import main
from marglik.readers import public_data

BODY = b"x,y\n" + b"1,2\n" * 5000


class Handler(BaseHTTPRequestHandler):
    def do_GET(self):
        self.server.asked.append(self.path)
        fault = self.server.faults.get(self.path.rpartition("/")[2])
        self.send_response(404 if fault == "missing" else 200)
        self.send_header("Content-Length", str(len(BODY)))
        self.end_headers()
        self.wfile.write({"changed": BODY[::-1], "dropped": BODY[:100]}.get(fault, BODY))

    def log_message(self, *_):
        pass


@pytest.fixture
def server(monkeypatch, tmp_path):
    sha256, credit = hashlib.sha256(BODY).hexdigest(), "Credit: a laboratory. Licence: CC0."
    files = {f"set/{n}": public_data.PublicFile(f"own/repo/abc/{n}", sha256, credit) for n in "abc"}
    with HTTPServer(("127.0.0.1", 0), Handler) as found:
        found.asked, found.faults = [], {}
        monkeypatch.setattr(public_data, "public_files", lambda: files)
        monkeypatch.setattr(public_data, "_HOST", f"http://127.0.0.1:{found.server_port}")
        monkeypatch.setattr(public_data, "_RETRIES", 0)
        monkeypatch.setenv("MARGLIK_CACHE", str(tmp_path / "cache"))
        monkeypatch.setenv("MARGLIK_DATA", str(tmp_path))
        monkeypatch.setenv("no_proxy", "127.0.0.1")
        threading.Thread(target=found.serve_forever, args=(0.01,), daemon=True).start()
        yield found
        found.shutdown()


def test_files_are_fetched_once_when_asked_and_the_users_own_come_first(server, tmp_path, capsys):
    (tmp_path / "set").mkdir()
    (tmp_path / "set" / "c").write_text("mine")
    with pytest.raises(ml.MarglikError, match="marglik data"):
        public_data.data_file("set/a")
    assert main(["data"]) == 0 and "Credit: a laboratory. Licence: CC0." in capsys.readouterr().out
    paths = ml.fetch_data("set")
    assert [path.read_bytes() for path in paths.values()] == [BODY, BODY, b"mine"]
    assert server.asked == ["/own/repo/abc/a", "/own/repo/abc/b"]
    paths["set/a"].write_text("damaged")
    assert ml.fetch_data(["set/a"])["set/a"].read_bytes() == BODY
    with pytest.raises(ml.MarglikError, match="no public file 'sets'"):
        ml.fetch_data("sets")


@pytest.mark.parametrize(
    ("fault", "message", "kept"),
    [
        ("changed", "set/b has the wrong SHA-256", "ac"),
        ("missing", "set/b got the answer 404", "ac"),
        ("dropped", "it stopped at set/b", "a"),
    ],
)
def test_a_bad_download_leaves_nothing_and_loses_nothing(server, tmp_path, fault, message, kept):
    server.faults["b"] = fault
    with pytest.raises(ml.MarglikError, match=message):
        ml.fetch_data()
    assert sorted(path.name for path in (tmp_path / "cache" / "set").iterdir()) == list(kept)
    server.faults.clear()
    assert len(ml.fetch_data()) == 3 and server.asked.count("/own/repo/abc/a") == 1


def test_the_list_is_that_of_the_real_files(real):
    for name, each in public_data.public_files().items():
        assert hashlib.sha256((real / name).read_bytes()).hexdigest() == each.sha256
        assert len(each.address.split("/")[2]) == 40 and "Licence: " in each.credit

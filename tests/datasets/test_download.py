"""`fpcg download`, against a server on loopback."""

import hashlib
import socket
import threading
from http.server import BaseHTTPRequestHandler, HTTPServer

import pytest

from fpcg_ml.cli.main import main
from fpcg_ml.datasets import download, load_dataset
from tests.formats.writers import noise, put, write_wfdb

PROJECT = "/challenge-2013/1.0.0/"


class Handler(BaseHTTPRequestHandler):
    def do_GET(self):
        mirror, name = self.server, self.path.removeprefix(PROJECT)
        start = int(self.headers.get("Range", "bytes=0-")[6:-1]) if mirror.resumes else 0
        mirror.requests.append((name, start))
        if name not in mirror.files or start >= len(mirror.files[name]):
            return self.send_error(416 if name in mirror.files else 404)
        body = mirror.files[name][start:]
        self.send_response(206 if start else 200)
        self.send_header("Content-Length", str(len(body)))
        self.end_headers()
        self.wfile.write(body[: mirror.breaks_after.get(name)])

    def log_message(self, *arguments):
        pass


@pytest.fixture
def mirror(tmp_path, monkeypatch):
    server = HTTPServer(("127.0.0.1", 0), Handler)
    for name in ("a01", "a02"):
        write_wfdb(tmp_path / "origin" / name, noise(4, 500) * 99, [f"AECG{n}" for n in (1, 2, 3, 4)])
    files = {f"set-a/{path.name}": path.read_bytes() for path in (tmp_path / "origin").iterdir()}
    files |= {"LICENSE.txt": b"ODC-By", "papers/1.pdf": b"not wanted"}
    files["SHA256SUMS.txt"] = "".join(
        f"{hashlib.sha256(v).hexdigest()} {k}\n" for k, v in files.items()
    ).encode()
    server.files, server.requests, server.breaks_after, server.resumes = files, [], {}, True
    monkeypatch.setattr(download, "PHYSIONET", f"http://127.0.0.1:{server.server_port}")
    monkeypatch.setattr(download, "_RETRY_DELAYS_S", (0, 0, 0))
    monkeypatch.delenv("FPCG_MIRROR", raising=False)
    monkeypatch.setenv("no_proxy", "*")
    monkeypatch.setenv("FPCG_DATA", str(tmp_path / "data"))
    threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
    yield server
    server.shutdown()
    server.server_close()


@pytest.fixture
def signal_file(tmp_path):
    return tmp_path / "data/cinc2013/set-a/a01.dat"


def test_a_download_loads_and_a_second_fetches_only_what_is_damaged(mirror, signal_file, capsys):
    assert main(["download", "cinc2013"]) == 0
    assert [recording.name for recording in load_dataset("cinc2013")] == ["a01", "a02"]
    assert "5/5" in capsys.readouterr().err
    put(signal_file, b"damaged")
    mirror.requests.clear()
    assert main(["download", "cinc2013"]) == 0
    assert [name for name, _ in mirror.requests] == ["SHA256SUMS.txt", "set-a/a01.dat"]


def test_records_selects_part_of_a_set(mirror):
    assert main(["download", "cinc2013", "--records", "a02"]) == 0
    assert {name for name, _ in mirror.requests[1:]} == {"LICENSE.txt", "set-a/a02.dat", "set-a/a02.hea"}


def test_a_broken_transfer_resumes_across_runs(mirror, signal_file, capsys):
    mirror.breaks_after["set-a/a01.dat"] = 1000
    assert main(["download", "cinc2013"]) == 1
    assert "again to resume" in capsys.readouterr().err
    assert not signal_file.exists()
    assert main(["download", "cinc2013"]) == 0
    assert [start for name, start in mirror.requests if name == "set-a/a01.dat"] == [0, 1000, 2000, 3000]
    assert signal_file.read_bytes() == mirror.files["set-a/a01.dat"]


@pytest.mark.parametrize("resumes", [True, False])
@pytest.mark.parametrize("size", [100, 4000])
def test_a_wrong_partial_file_is_replaced(mirror, signal_file, resumes, size):
    mirror.resumes = resumes
    put(signal_file.with_suffix(".dat.part"), b"x" * size)
    assert main(["download", "cinc2013"]) == 0
    assert signal_file.read_bytes() == mirror.files["set-a/a01.dat"]


@pytest.mark.parametrize(
    ("name", "content", "message"),
    [
        ("set-a/a01.dat", b"other bytes", "checksum is wrong"),
        ("SHA256SUMS.txt", b"<html>log in", "not a list of checksums"),
        ("SHA256SUMS.txt", b"0" * 64 + b" ../a01.dat", "outside the set"),
    ],
)
def test_wrong_content_is_never_kept(mirror, tmp_path, capsys, name, content, message):
    mirror.files[name] = content
    assert main(["download", "cinc2013"]) == 1
    assert message in capsys.readouterr().err
    assert not list((tmp_path / "data").rglob("a01.dat*"))


def test_a_server_that_is_down(mirror, capsys):
    with socket.socket() as unheard:
        unheard.bind(("127.0.0.1", 0))
        assert (
            main(["download", "cinc2013", "--base-url", f"http://127.0.0.1:{unheard.getsockname()[1]}"]) == 1
        )
    assert "Check the network" in capsys.readouterr().err

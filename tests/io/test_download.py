import gzip
import hashlib
import threading
from http.server import BaseHTTPRequestHandler, HTTPServer

import pytest

from bayesrsd.core.errors import InputError
from bayesrsd.io import files
from bayesrsd.io.files import cache_folder
from bayesrsd.io.tables import read_table

BODY = b"l,b,cz\n1,2,300\n"
SHA = hashlib.sha256(BODY).hexdigest()
PACKED = gzip.compress(BODY)


@pytest.fixture
def server(tmp_path, monkeypatch):
    """The address of a loopback server, and the paths that it has been asked for."""
    requests = []

    class Handler(BaseHTTPRequestHandler):
        def do_GET(self):
            requests.append(self.path)
            self.send_response(404 if "absent" in self.path else 200)
            body = BODY
            if "chunked" in self.path:
                self.send_header("Transfer-Encoding", "chunked")
                body = b"%x\r\n%b\r\n0\r\n\r\n" % (len(BODY), BODY)
            elif self.path.endswith(".gz"):
                self.send_header("Content-Encoding", "gzip")
                body = PACKED
            elif "unsized" not in self.path:
                self.send_header("Content-Length", str(len(BODY)))
            self.end_headers()
            self.wfile.write(body[:9] if "short" in self.path else body)

        def log_message(self, *args):
            pass

    monkeypatch.setenv("BAYESRSD_CACHE", str(tmp_path))
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    with HTTPServer(("127.0.0.1", 0), Handler) as httpd:
        threading.Thread(target=httpd.serve_forever, args=(0.01,), daemon=True).start()
        yield f"http://127.0.0.1:{httpd.server_port}", requests
        httpd.shutdown()


def test_fetched_once_and_again_if_the_cache_is_damaged(server):
    address, requests = server
    for _ in range(2):
        table = read_table(f"{address}/g.csv?raw=1", sha256=SHA.upper())
    assert (table["cz"][0], table.meta["file_name"], len(requests)) == (300, "g.csv", 1)
    (cache_folder() / SHA).write_bytes(b"junk")
    assert read_table(f"{address}/g.csv", sha256=SHA)["cz"][0] == 300


def test_a_file_served_as_gzip_keeps_its_checksum(server):
    table = read_table(f"{server[0]}/g.csv.gz", sha256=hashlib.sha256(PACKED).hexdigest())
    assert table["cz"][0] == 300


@pytest.mark.parametrize(
    ("path", "sha256", "message"),
    [
        ("g.csv", None, "needs a sha256"),
        ("g.csv", "abc", "64 hexadecimal"),
        ("g.csv", "0" * 64, f"has sha256 {SHA}"),
        ("absent.csv", SHA, "404"),
        ("chunked.csv", "0" * 64, "arrived whole"),
        ("short.csv", SHA, "was cut off before its end. Try again"),
        ("short-chunked.csv", SHA, "was cut off before its end. Try again"),
        ("short-unsized.csv", SHA, "may have been cut off: try again"),
    ],
)
def test_failures_leave_nothing_behind(server, path, sha256, message):
    with pytest.raises(InputError, match=message):
        read_table(f"{server[0]}/{path}", sha256=sha256)
    assert not list(cache_folder().glob("*"))


def test_size_limit(server, monkeypatch):
    monkeypatch.setattr(files, "MAX_BYTES", 5)
    with pytest.raises(InputError, match="size limit"):
        read_table(f"{server[0]}/g.csv", sha256=SHA)


def test_a_local_file_is_verified_too(tmp_path):
    (tmp_path / "g.csv").write_bytes(BODY + b"4,5,600\n")
    with pytest.raises(InputError, match="has changed"):
        read_table(tmp_path / "g.csv", sha256=SHA)

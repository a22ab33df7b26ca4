"""URLs, on a loopback server of the test's own, and `file.root:tree`."""

import re
import shutil
import threading
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

import numpy as np
import pytest
import uproot

from support.formats import write_trees

SAMPLES = np.random.default_rng(1).normal(0, 1, (400, 100))
SAMPLES[::37, 50] = 9
CHAIN = "plugins: [tiny.py]\nchunk_samples: 5000\ninputs: {data: {sample_rate: 1}}\nprocessors: [Spikes]\n"


class Handler(BaseHTTPRequestHandler):
    def do_HEAD(self):
        self.send_response(200 if "run.root" in self.path else 404)
        self.send_header("Content-Length", len(self.server.stored))
        self.end_headers()

    def do_GET(self):
        asked = re.search(r"(\d+)-(\d+)", self.headers.get("Range", ""))
        is_part = asked and self.server.serves_ranges
        body = self.server.stored[int(asked[1]) : int(asked[2]) + 1] if is_part else self.server.stored
        self.send_response(206 if is_part else 200 if "run.root" in self.path else 404)
        self.send_header("Content-Length", len(body))
        self.end_headers()
        self.wfile.write(body[: len(body) // 2] if is_part and int(asked[1]) in self.server.drops else body)

    def log_message(self, *_):
        pass


@pytest.fixture
def local(bench):
    bench.write("c.yaml", CHAIN)
    write_trees(bench.folder / "run.root", 50, wf={"adc": SAMPLES}, other={"adc": SAMPLES[::-1]})
    assert bench.run("--input", "data=run.root:wf", "-o", "local.root").status == 0
    return bench.tree("events", "local.root")


@pytest.fixture
def server(bench, local):
    pytest.importorskip("aiohttp")
    with ThreadingHTTPServer(("127.0.0.1", 0), Handler) as server:
        server.stored, server.serves_ranges, server.drops = (bench.folder / "run.root").read_bytes(), True, ()
        server.url = f"http://127.0.0.1:{server.server_port}/run.root"
        threading.Thread(target=server.serve_forever, args=(0.01,)).start()
        yield server
        server.shutdown()


def test_a_path_can_name_its_tree(bench, local):
    assert local["sample"] == list(range(50, 40_000, 3700))
    shutil.copy("run.root", "odd.root:wf")
    said = bench.run("--input", "data=odd.root:wf")
    assert (said.status, "Set `tree`" in said.err) == (2, True)
    assert (
        "`tree` is 'other'" in bench.run("--input", "data=r*.root:wf", "--set", "inputs.data.tree=other").err
    )


@pytest.mark.parametrize("jobs", ["1", "2"])
def test_a_served_file_gives_the_rows_of_the_local_one(bench, local, server, jobs):
    process = bench.start(
        "--input", f"data={server.url}?token=secret", "--set=inputs.data.tree=wf", "--jobs", jobs
    )
    assert "secret" not in "".join(process.communicate(timeout=120))
    assert process.returncode == 0
    assert bench.tree("events") == local
    assert bench.provenance()["inputs"]["data"]["files"][0]["path"] == server.url


@pytest.mark.parametrize("jobs", ["1", "2"])
def test_a_dropped_connection_gives_one_message_and_can_be_resumed(bench, local, server, jobs):
    with uproot.open("run.root") as file:
        server.drops = [file["wf/adc"].member("fBasketSeek")[5]]
    process = bench.start("--input", f"data={server.url}:wf", "--jobs", jobs)
    (message,) = process.communicate(timeout=120)[1].splitlines()
    assert (process.returncode, f"{server.url}: the connection failed" in message) == (2, True)
    server.drops = ()
    assert "Resuming" in bench.run("--input", f"data={server.url}:wf", "--resume").out
    assert bench.tree("events") == local


def test_what_a_server_cannot_give_is_named(bench, server, monkeypatch):
    def refusal(url, *more):
        said = bench.run("--input", f"data={url}", *more)
        assert said.status == 2
        return said.err

    assert "the server answers 404" in refusal(server.url.replace("run", "none"))
    assert "only ROOT files" in refusal(server.url, "--set=inputs.data.reader=npy")
    assert "must start with https://" in refusal(server.url.replace("http", "ftp"))
    server.serves_ranges = False
    assert "does not send the parts" in refusal(server.url)
    monkeypatch.setattr("chainrun.core.config.remote.find_spec", lambda name: None)
    assert "chainrun[http]" in refusal(server.url)
    assert "chainrun[xrootd]" in refusal(server.url.replace("http", "root"))

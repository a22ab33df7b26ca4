"""URLs, on a loopback server of the test's own, and `file.root:tree`."""

import re
import shutil
import threading
import traceback
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

import numpy as np
import pytest
import uproot

from chainrun.core import InputError, run
from chainrun.core.config import remote
from chainrun.core.config.chain_file import load_chain
from chainrun.core.running.prepare import prepare
from chainrun.io import open_output
from support.formats import write_trees

SAMPLES = np.random.default_rng(1).normal(0, 1, (400, 100))
SAMPLES[::37, 50] = 9
CHAIN = "plugins: [tiny.py]\nchunk_samples: 5000\ninputs: {data: {sample_rate: 1}}\nprocessors: [Spikes]\n"
SIGNED = "/a%2Fb.root?signature=c%2Fd%3D%7e::e"


class Handler(BaseHTTPRequestHandler):
    def do_HEAD(self):
        self.answer(with_body=False)

    def do_GET(self):
        self.answer(with_body=True)

    def answer(self, with_body):
        server = self.server
        server.asked.append(self.path)
        stored = server.by_path.get(self.path, server.stored if "run.root" in self.path else None)
        asked = re.search(r"(\d+)-(\d+)", self.headers.get("Range", ""))
        is_part = asked and server.serves_ranges
        if server.stalls(is_part):
            server.closing.wait()
        elif self.path == "/moved":
            self.head(302, {"Location": SIGNED})
        elif stored is None:
            self.head(404, {})
        elif with_body and (refusal := server.refusal(is_part)):
            self.head(*refusal)
        else:
            body = stored[int(asked[1]) : int(asked[2]) + 1] if is_part else stored
            self.head(206 if is_part else 200, {"Content-Length": len(body)})
            is_dropped = is_part and int(asked[1]) in server.drops
            self.wfile.write(body[: len(body) // 2 if is_dropped else len(body) * with_body])

    def head(self, status, headers):
        self.send_response(status)
        for name, value in ({"Content-Length": 0} | headers).items():
            self.send_header(name, value)
        self.end_headers()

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
        server.by_path, server.asked, server.closing = {}, [], threading.Event()
        server.stalls = server.refusal = lambda is_part: None
        server.url = f"http://127.0.0.1:{server.server_port}/run.root"
        threading.Thread(target=server.serve_forever, args=(0.01,)).start()
        yield server
        server.closing.set()
        server.shutdown()


@pytest.fixture
def pauses(monkeypatch):
    """The pauses between tries, which are listed and not waited for."""
    pauses = []
    monkeypatch.setattr(remote, "sleep", pauses.append)
    return pauses


@pytest.fixture
def two_runs(bench, server):
    """The URLs of two files of one size, which differ only in their query."""
    for name, samples in {"a": SAMPLES, "b": np.roll(SAMPLES, 7)}.items():
        with uproot.recreate(f"{name}.root", compression=None) as file:
            file.mktree("wf", {"adc": ("f8", (100,))}).extend({"adc": samples})
        server.by_path[f"/run.root?is={name}"] = (bench.folder / f"{name}.root").read_bytes()
    assert len(set(map(len, server.by_path.values()))) == 1
    return [f"{server.url}?is={name}" for name in "ab"]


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
def test_a_dropped_connection_gives_one_message_and_can_be_resumed(bench, local, server, jobs, monkeypatch):
    # The plugin shortens the pauses in every process that loads it. This one gets them back after the test.
    monkeypatch.setattr(remote, "_PAUSES_S", ())
    with open("tiny.py", "a") as plugin:
        plugin.write("from chainrun.core.config import remote\nremote._PAUSES_S = (0, 0)\n")
    with uproot.open("run.root") as file:
        server.drops = [file["wf/adc"].member("fBasketSeek")[5]]
    process = bench.start("--input", f"data={server.url}:wf", "--jobs", jobs)
    (message,) = process.communicate(timeout=120)[1].splitlines()
    assert (process.returncode, f"{server.url}: the connection failed" in message) == (2, True)
    server.drops = ()
    assert "Resuming" in bench.run("--input", f"data={server.url}:wf?token=renewed", "--resume").out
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


def test_urls_that_differ_in_their_query_are_one_input_only_if_they_give_one_file(bench, server, two_runs):
    def sources(data, calibration):
        inputs = {"data": data, "calibration": calibration}
        inputs = {name: {"path": url, "sample_rate": 1, "tree": "wf"} for name, url in inputs.items()}
        chain = {"plugins": ["tiny.py"], "inputs": inputs, "processors": ["Spikes", "Counter"]}
        return list(prepare(load_chain(bench.write("two.yaml", str(chain)))).plan.sources.values())

    assert [source.read(0, 50, 58).argmax() for source in sources(*two_runs)] == [0, 7]
    data, calibration = sources(f"{server.url}?token=1", f"{server.url}?token=2")
    assert data is calibration


def test_an_output_is_not_taken_for_that_of_another_query(bench, two_runs):
    assert bench.run("--input", f"data={two_runs[0]}").status == 0
    assert "other inputs made it: the digest of" in bench.run("--input", f"data={two_runs[1]}").err
    output = open_output("c.root")
    with pytest.raises(InputError, match="does not give the run's file"):
        output.waveforms(output.events[:1], 0, 1)
    assert output.waveforms(output.events[:1], 0, 1, inputs={"data": two_runs[0]}).tolist() == [[9]]


def test_the_files_of_one_input_get_names_of_their_own(bench, server, two_runs):
    said = bench.run(*(f"--input=data={url}" for url in two_runs))
    assert (said.status, said.err) == (0, "")
    files = bench.provenance()["inputs"]["data"]["files"]
    assert [file["path"] for file in files] == [server.url, f"{server.url}#2"]


@pytest.mark.parametrize(
    ("typed", "sent"), [(SIGNED, SIGNED), ("/moved", SIGNED), ("/5% é.root", "/5%25%20%C3%A9.root")]
)
def test_a_url_is_sent_as_it_was_signed(bench, local, server, typed, sent):
    server.by_path[sent] = server.stored
    url = server.url.replace("/run.root", typed)
    assert bench.run("--input", f"data={url}", "--set=inputs.data.tree=wf").status == 0
    assert bench.tree("events") == local


def test_no_token_reaches_a_message_an_output_or_a_report(bench, local, server):
    url = server.url.replace("://", "://me:secret@")
    said = [bench.command("c.yaml", "--input", f"data={url}:wf?token=secret:1")]
    assert (bench.tree("events"), server.asked[-1]) == (local, "/run.root?token=secret:1")
    assert "secret" not in str(bench.provenance()) + (bench.folder / "c.html").read_text()
    said += [
        bench.run("--input", f"data={url}:absent?token=secret"),
        bench.run("--input", f"data={url.replace('secret', 'a/secret')}"),
        bench.run("--input", f"{url}?token=secret"),
        bench.run("--input", "data=run.root:wf", "--set", f"inputs.data.heater={url}?token=secret"),
        bench.run("--input", "data=run.root:wf", "--reuse", f"{url}?token=secret"),
        bench.command("--inspect", f"{url}:wf?token=secret"),
    ]
    assert [each.status for each in said] == [0, 2, 2, 2, 2, 2, 0]
    assert "secret" not in "".join(each.out + each.err for each in said)
    missing = url.replace("run", "none") + "?token=secret"
    with pytest.raises(InputError, match="answers 404") as caught:
        run("c.yaml", {"data": missing})
    assert "token=" not in "".join(traceback.format_exception(caught.value))


@pytest.mark.parametrize("in_parts", [False, True], ids=["opening", "reading"])
def test_a_stalled_server_is_announced_and_given_up(bench, server, pauses, monkeypatch, caplog, in_parts):
    monkeypatch.setattr(remote, "_SILENCE_S", 0.2)
    monkeypatch.setattr(remote, "_PAUSES_S", (4,))
    server.stalls = lambda is_part: is_part or not in_parts
    said = bench.run("--input", f"data={server.url}:wf?token=secret")
    assert (said.status, "the server has stopped answering" in said.err) == (2, True)
    assert caplog.messages == [
        f"warning: {server.url}: the server has stopped answering. Trying again in 4 s."
    ]


@pytest.mark.parametrize(
    ("refusals", "expected", "status"),
    [
        ([(503, {})] * 3, [1, 3, 9], 0),
        ([(503, {})] * 4, [1, 3, 9], 2),
        ([(429, {"Retry-After": 7}), (503, {"Retry-After": "soon"})], [7, 3], 0),
        ([(503, {"Retry-After": "Thu, 01 Jan 1970 00:00:30 GMT"})], [30], 0),
        ([(503, {"Retry-After": 3600})], [], 2),
        ([(403, {})], [], 2),
    ],
)
def test_retries_pause_for_as_long_as_the_server_asks(
    bench, server, pauses, monkeypatch, refusals, expected, status
):
    monkeypatch.setattr(remote, "time", lambda: 0)
    left = iter(refusals)
    server.refusal = lambda is_part: next(left, None)
    assert bench.run("--input", f"data={server.url}:wf").status == status
    assert pauses == expected

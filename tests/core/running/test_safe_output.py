import errno
import io
import os
import resource
import signal
import subprocess
import sys
from contextlib import closing

import pytest

from chainrun.core import hookimpl
from chainrun.core.config.registry import installed
from chainrun.core.execution.store import Store
from chainrun.core.running import safe_output as output
from support.bench import CHAIN, COMMAND, wait_for, waiting_in

CLEAN = ["c.root", "c.yaml", "tiny.py"]


@pytest.fixture
def earlier(bench):
    """The bytes of an output that other settings made."""
    assert bench.run("--set", "Spikes.threshold=11.5").status == 0
    return (bench.folder / "c.root").read_bytes()


@pytest.fixture
def reporter(monkeypatch):
    """Replaces the report by what a function returns."""

    def use(function):
        monkeypatch.setattr(
            installed().hook.chainrun_report.get_hookimpls()[-1], "function", hookimpl(function)
        )

    return use


def is_intact(bench, earlier):
    return (bench.folder / "c.root").read_bytes() == earlier


def is_alive(pid):
    state = subprocess.run(["ps", "-o", "stat=", "-p", str(pid)], capture_output=True, text=True).stdout
    return state.strip()[:1] not in ("", "Z")


def test_only_the_same_run_replaces_an_output_unforced(bench, earlier):
    said = bench.run()
    assert said.status == 2
    assert "Spikes.threshold was 11.5 and is now 5.0" in said.err
    assert is_intact(bench, earlier)
    assert bench.run("--set", "Spikes.threshold=11.5", "--set", "chunk_samples=64", "--jobs", "2").status == 0
    assert bench.run("--force").status == 0
    assert (bench.tree("summary")["events"], bench.names()) == ([10, 10], CLEAN)


def test_a_changed_file_is_another_input(bench):
    bench.write("table", "1")
    bench.write("c.yaml", CHAIN + "  - Typed: {file: table}")
    bench.run()
    bench.write("table", "12")
    assert "table was 1 and is now 2" in bench.run().err


@pytest.mark.parametrize("name", ["c.root", "c.html", "c.root.work"])
def test_a_foreign_file_needs_force(bench, reporter, name):
    reporter(lambda content: "<p>")
    path = bench.write(name, "my thesis")
    said = bench.command("c.yaml")
    assert (said.status, path.read_text()) == (2, "my thesis")
    assert "--force" in said.err
    assert bench.command("c.yaml", "--force").status == 0
    assert bench.command("c.yaml").status == 0


@pytest.mark.parametrize(
    "name", ["run.comb", "link", "hard", "c.yaml", "tiny.py", "table.html", "table.root"]
)
def test_what_the_run_reads_is_never_overwritten(bench, name):
    os.symlink(bench.write("run.comb", "comb 600"), "link")
    os.link("run.comb", "hard")
    bench.write("table.html", "1")
    bench.write("c.yaml", CHAIN + "  - Typed: {file: table.html}")
    before = {name: (bench.folder / name).read_bytes() for name in bench.names()}
    said = bench.command("c.yaml", "--input", "data=run.comb", "-o", name, "--force")
    assert said.status == 2
    assert "never overwritten" in said.err
    assert {name: (bench.folder / name).read_bytes() for name in bench.names()} == before


@pytest.mark.parametrize("name", ["missing/c.root", ".", "c.yaml/c.root", "pipe", "new/", "x" * 300])
def test_an_unwritable_output_is_found_before_the_work(bench, monkeypatch, name):
    os.mkfifo("pipe")
    monkeypatch.setenv("TINY_NO_READING", "1")
    said = bench.run("-o", name, "--force")
    assert (said.status, said.err.count("\n")) == (2, 1)


@pytest.mark.parametrize("jobs", ["1", "2"])
def test_an_exception_names_its_place_and_loses_nothing(bench, earlier, monkeypatch, jobs):
    monkeypatch.setenv("TINY_MISHAP", "raise")
    said = bench.run("--force", "--jobs", jobs)
    assert said.status == 1
    for part in ("Spikes failed on channel", "samples 500 to 600", "[bold]oops", "tiny.py, line"):
        assert part in said.err
    assert is_intact(bench, earlier)
    assert bench.names() == CLEAN


def test_a_dead_worker_is_named_and_the_run_resumes(bench, earlier, monkeypatch):
    monkeypatch.setenv("TINY_MISHAP", "die")
    said = bench.run("--force", "--jobs", "2")
    assert said.status == 1
    assert "a worker process died (exit status 9)" in said.err
    assert is_intact(bench, earlier)
    monkeypatch.delenv("TINY_MISHAP")
    assert "Resuming" in bench.run("--force", "--resume").out
    assert bench.tree("summary")["events"] == [10, 10]


def test_failed_channels_set_the_exit_status(bench):
    said = bench.run("--set", "channels.1.Counter.give_up=true")
    assert (said.status, bench.tree("summary")["status"]) == (3, [1, 0])
    assert "channel 1: told to give up" in said.err
    earlier = (bench.folder / "c.root").read_bytes()
    said = bench.run("--set", "Counter.give_up=yes", "--force")
    assert said.status == 2
    assert "channels 1, 2: told to give up" in said.err
    assert is_intact(bench, earlier)


def test_a_failing_report_leaves_the_output_and_names_a_stale_page(bench, reporter):
    reporter(lambda content: "<p>")
    bench.command("c.yaml", "--set", "Spikes.threshold=50")
    reporter(lambda content: 1 / 0)
    said = bench.command("c.yaml", "--force")
    assert (said.status, bench.tree("summary")["events"]) == (0, [10, 10])
    assert "report failed: ZeroDivisionError" in said.err
    assert "c.html is the report of an earlier run" in said.err


@pytest.mark.parametrize(
    ("number", "send", "status"),
    [(signal.SIGKILL, os.kill, -9), (signal.SIGINT, os.killpg, 130), (signal.SIGTERM, os.kill, 143)],
    ids=["kill", "ctrl-c", "terminate"],
)
def test_a_stopped_run_loses_nothing_and_resumes(bench, earlier, gate, monkeypatch, number, send, status):
    with bench.start("--force", "--jobs", "2", TINY_MISHAP=str(gate)) as process:
        try:
            workers = waiting_in(gate, 2)
            assert "another run is writing c.root" in bench.run("--force").err
        finally:
            send(process.pid, number)
        _, err = process.communicate()
    assert process.returncode == status
    assert "Traceback" not in err
    wait_for(lambda: not any(map(is_alive, workers)))
    assert is_intact(bench, earlier)

    for setting in ("Spikes.threshold=6", "chunk_samples=200"):
        said = bench.run("--force", "--resume", "--set", setting)
        assert f"cannot resume from c.root.work: {setting.partition('=')[0]} was" in said.err
    plugin = (bench.folder / "tiny.py").read_text()
    bench.write("tiny.py", plugin + "# edited\n")
    assert "the version of tiny.py was" in bench.run("--force", "--resume").err
    bench.write("tiny.py", plugin)

    monkeypatch.setenv("TINY_LOG", str(gate / "log"))
    assert bench.run("--force", "--resume").status == 0
    assert 10 <= len((gate / "log").read_text().splitlines()) <= 12  # Of 20.
    assert bench.names() == CLEAN
    bench.run("-o", "whole.root")
    assert bench.provenance() == bench.provenance("whole.root")
    for tree in ("events", "summary"):
        assert bench.tree(tree) == bench.tree(tree, "whole.root")


def test_a_full_disk_loses_nothing(bench, earlier):
    def limit():
        resource.setrlimit(resource.RLIMIT_FSIZE, (20_000, 20_000))

    done = subprocess.run([*COMMAND, "c.yaml", "--force"], preexec_fn=limit, capture_output=True, text=True)
    assert (done.returncode, done.stderr.count("\n")) == (2, 1)
    assert "cannot write" in done.stderr
    assert is_intact(bench, earlier)


@pytest.mark.parametrize("nameless", [True, False])
def test_a_disk_that_fills_during_the_last_write_loses_nothing(bench, earlier, monkeypatch, nameless):
    def full(descriptor):
        raise OSError(28, "No space left on device")

    if not nameless:
        monkeypatch.setattr(output, "_open_nameless", lambda partial: None)
    with monkeypatch.context() as patch:
        patch.setattr(os, "fsync", full)
        said = bench.run("--force")
    assert said.status == 2
    assert "cannot write c.root: No space left on device" in said.err
    assert is_intact(bench, earlier)
    assert bench.names() == sorted([*CLEAN, "c.root.work"])
    monkeypatch.setenv("TINY_NO_READING", "1")
    assert bench.run("--force", "--resume").status == 0


@pytest.mark.parametrize("room", [0, 5000])
def test_a_disk_that_fills_under_the_root_writer_gets_one_message(
    bench, earlier, monkeypatch, tmp_path, room
):
    class Small(io.FileIO):
        def write(self, data):
            if self.tell() + len(data) > room:
                raise OSError(28, "No space left on device")
            return super().write(data)

    monkeypatch.setattr(output, "_open_nameless", lambda _: io.BufferedRandom(Small(tmp_path / "new", "w+")))
    said = bench.run("--force")
    assert (said.status, said.err.count("\n")) == (2, 1)
    assert "cannot write c.root: No space left on device" in said.err
    assert is_intact(bench, earlier)


def test_a_kill_in_the_middle_of_the_output_loses_nothing(bench, earlier):
    kill = "import os, signal; os.fsync = lambda descriptor: os.kill(os.getpid(), signal.SIGKILL); "
    done = subprocess.run([*COMMAND[:2], kill + COMMAND[2], "c.yaml", "--force"], capture_output=True)
    assert done.returncode == -signal.SIGKILL
    assert is_intact(bench, earlier)
    assert all(name.startswith("c.root.work") for name in set(bench.names()) - set(CLEAN))
    assert bench.run("--force", "--resume").status == 0
    assert bench.names() == CLEAN


def test_an_output_that_is_a_link_stays_one(bench):
    os.symlink(bench.write("far/c.root", ""), "c.root")
    assert bench.run().status == 0
    assert os.path.islink("c.root")
    assert bench.tree("summary", "far/c.root")["events"] == [10, 10]


def test_a_run_needs_no_locks(bench, monkeypatch):
    fcntl = pytest.importorskip("fcntl")

    def no_locks(*_):
        raise OSError(errno.ENOLCK, "No locks available")

    monkeypatch.setattr(fcntl, "flock", no_locks)
    assert bench.run().status == 0
    # SQLite takes its locks out of Python's sight: another process can take them all only if it holds none.
    with closing(Store(bench.folder / "odd ?#%.work")):
        code = "import fcntl; fcntl.lockf(open('odd ?#%.work', 'r+'), fcntl.LOCK_EX | fcntl.LOCK_NB)"
        assert subprocess.run([sys.executable, "-c", code]).returncode == 0


def test_a_signal_that_lands_in_a_destructor_still_stops_the_run(bench):
    unlucky = """
import signal, time

class Unlucky:
    def __del__(self):
        signal.raise_signal(signal.SIGTERM)

Unlucky()
time.sleep(20)
"""
    bench.write("tiny.py", (bench.folder / "tiny.py").read_text() + unlucky)
    with bench.start() as process:
        assert (process.communicate()[1], process.returncode) == ("chainrun: interrupted.\n", 143)

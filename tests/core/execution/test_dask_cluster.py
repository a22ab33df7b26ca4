"""A real scheduler and two worker processes, on loopback."""

import json
import os
import signal
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from types import SimpleNamespace

import pytest
from distributed import Client

import chainrun.core
from chainrun.core.execution.dask_cluster import Requirements
from support.bench import wait_for, waiting_in


@pytest.fixture(scope="module")
def cluster(tmp_path_factory):
    folder = tmp_path_factory.mktemp("cluster")
    with ExitStack() as stack:

        def start(program, *arguments):
            local = ["--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"]
            command = [sys.executable, "-m", f"distributed.cli.dask_{program}", *local, *arguments]
            process = subprocess.Popen(command, cwd=folder, stderr=subprocess.DEVNULL)
            stack.callback(process.wait)
            stack.callback(process.kill)
            return process

        def worker():
            options = ["--scheduler-file", "scheduler.json", "--local-directory", "."]
            return start("worker", *options, "--no-nanny", "--nthreads", "1")

        start("scheduler", "--port", "0", "--scheduler-file", "scheduler.json")
        worker(), worker()
        client = stack.enter_context(
            Client(scheduler_file=str(folder / "scheduler.json"), set_as_default=False)
        )
        client.wait_for_workers(2, timeout=90)
        address = json.loads((folder / "scheduler.json").read_text())["address"]
        yield SimpleNamespace(client=client, address=address, worker=worker)


def set_on_workers(cluster, mishap):
    cluster.client.run(lambda: __import__("os").environ.update(TINY_MISHAP=mishap))


def test_a_cluster_gives_the_local_events(bench, cluster):
    bench.run("-o", "local.root")
    assert bench.run("--scheduler", cluster.address).status == 0
    assert bench.tree("events") == bench.tree("events", "local.root")
    wait_for(lambda: not cluster.client.run_on_scheduler(lambda dask_scheduler: len(dask_scheduler.tasks)))


def test_an_exception_on_a_worker_names_its_place(bench, cluster):
    set_on_workers(cluster, "raise")
    said = bench.run("--scheduler", cluster.address)
    set_on_workers(cluster, "")
    assert said.status == 1
    assert "Spikes failed on channel" in said.err


def test_a_worker_with_another_version_is_named_before_the_work(bench, cluster, tmp_path):
    info = tmp_path / "site" / "chainrun-0.0.1.dist-info"
    info.mkdir(parents=True)
    (info / "METADATA").write_text("Name: chainrun\nVersion: 0.0.1\n")
    odd, site = min(cluster.client.nthreads()), str(info.parent)
    cluster.client.run(lambda: __import__("sys").path.insert(0, site), workers=[odd])
    said = bench.run("--scheduler", cluster.address)
    cluster.client.run(lambda: __import__("sys").path.remove(site), workers=[odd])
    assert said.status == 2
    assert f"The worker {odd} has chainrun 0.0.1, not" in said.err
    assert said.err.count("The worker") == 1
    assert bench.names() == ["c.yaml", "tiny.py"]


@pytest.mark.parametrize(
    ("needs", "expected"),
    [
        (Requirements({"chainrun-absent": "1.0"}, {}), "lacks the plugin package chainrun-absent 1.0"),
        (Requirements({}, {}, {"scipy": "0.9"}), "not 0.9"),
        (Requirements({}, {"/no/such/run.root": 1}), "cannot see /no/such/run.root"),
    ],
)
def test_a_worker_says_what_it_lacks(cluster, needs, expected):
    assert [expected in answer for answer in cluster.client.run(needs.unmet).values()] == [True, True]


def test_a_bad_address_gets_one_message(bench):
    said = bench.run("--scheduler", "nonsense://127.0.0.1")
    assert (said.status, said.err.count("\n")) == (2, 1)


def test_a_run_survives_a_killed_worker(bench, cluster, gate):
    bench.run("-o", "local.root")
    set_on_workers(cluster, str(gate))
    with ThreadPoolExecutor(1) as thread:
        running = thread.submit(chainrun.core.run, "c.yaml", client=cluster.client, report=False)
        try:
            os.kill(waiting_in(gate)[0], signal.SIGKILL)
        finally:
            (gate / "go").touch()
        assert running.result().exit_status == 0
    assert bench.tree("events") == bench.tree("events", "local.root")
    wait_for(lambda: len(cluster.client.nthreads()) == 1)
    cluster.worker()
    cluster.client.wait_for_workers(2, timeout=90)

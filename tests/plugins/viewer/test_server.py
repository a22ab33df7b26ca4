"""The command, and whom its server answers."""

import asyncio
import os
import signal
import socket
import subprocess
import sys
from contextlib import closing
from http.client import HTTPConnection
from urllib.parse import urlsplit

import psutil
import pytest
from tornado.httpclient import HTTPClientError
from tornado.websocket import websocket_connect

from chainrun.core.cli import main
from chainrun.plugins.viewer import server
from support.bench import COMMAND, wait_for


def get(url, target):
    with closing(HTTPConnection(urlsplit(url).netloc, timeout=30)) as connection:
        connection.request("GET", target)
        answer = connection.getresponse()
        return answer.status, answer.getheader("Location") or answer.read().decode()


def test_only_the_page_is_served_and_only_with_the_token(viewed_run):
    async def connect(query):
        (await websocket_connect(f"ws://{urlsplit(viewer.url).netloc}/ws?{query}")).close()

    with closing(viewed_run.view()) as viewer, closing(viewed_run.view()) as other:
        token, others = urlsplit(viewer.url).query, urlsplit(other.url).query
        assert get(viewer.url, f"/?{token}")[0] == 200
        assert f'src="{viewer.url}"' in viewer._repr_html_()
        for query in ("", "token=", token[:-1], others, "token=%ff", "ticket="):
            assert get(viewer.url, f"/?{query}")[0] == 403
            with pytest.raises(HTTPClientError, match="403"):
                asyncio.run(connect(query))
        for path in ("/favicon.ico", "/static/js/bokeh.js", "/metadata", "/out.root", str(viewed_run.path)):
            assert (get(viewer.url, path)[0], get(viewer.url, f"{path}?{token}")[0]) == (403, 404)
    with pytest.raises(ConnectionRefusedError):
        socket.create_connection(("127.0.0.1", urlsplit(viewer.url).port))


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux tells who owns a socket")
def test_a_ticket_is_refused_from_another_user(viewed_run, monkeypatch):
    monkeypatch.setattr(server, "start_browser", (started := []).append)
    with closing(viewed_run.view()) as viewer:
        viewer.open_browser()
        target = f"/?{urlsplit(started[0]).query}"
        with monkeypatch.context() as patch:
            patch.setattr(os, "geteuid", lambda own=os.geteuid(): own + 1)  # noqa: B008
            assert get(viewer.url, target)[0] == 403
        assert get(viewer.url, target)[0] == 302


def test_the_command_from_its_address_to_ctrl_c(viewed_run, tmp_path):
    (home := tmp_path / "home").mkdir()
    (browser := tmp_path / "browser").write_text(
        f'#!/bin/sh\necho "$@" > {tmp_path}/new; mv {tmp_path}/new {tmp_path}/seen'
    )
    browser.chmod(0o700)
    beside = sorted(viewed_run.path.parent.iterdir())
    with subprocess.Popen(
        [*COMMAND, "--view", viewed_run.path],
        cwd=home,
        env=os.environ
        | {"BROWSER": str(browser), "HOME": str(home), "TMPDIR": str(home), "PYTHONUNBUFFERED": ""},
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        text=True,
    ) as process:
        try:
            url = process.stdout.readline().strip()
            query = urlsplit(url).query
            assert [each.laddr.ip for each in psutil.Process(process.pid).net_connections()] == ["127.0.0.1"]
            wait_for((tmp_path / "seen").exists)
            seen = urlsplit((tmp_path / "seen").read_text().strip()).query
            assert query.partition("=")[2] not in seen
            assert get(url, f"/?{seen}") == (302, f"/?{query}")
            assert get(url, f"/?{seen}")[0] == 403
            assert "out.root" in get(url, f"/?{query}")[1]
            process.send_signal(signal.SIGINT)
            out, err = process.communicate(timeout=30)
        finally:
            process.kill()
    assert (process.returncode, out, len(err.splitlines())) == (0, "", 1)
    assert (list(home.iterdir()), sorted(viewed_run.path.parent.iterdir())) == ([], beside)


def test_the_plugins_load_without_bokeh():
    code = "import sys, chainrun.plugins.registration; sys.exit('bokeh' in sys.modules)"
    subprocess.run([sys.executable, "-P", "-c", code], check=True)


def test_what_cannot_be_viewed_gets_one_message(viewed_run, monkeypatch, capsys):
    raw = str(viewed_run.path.with_name("raw.root"))
    monkeypatch.setitem(sys.modules, "bokeh", None)
    for arguments, expected in (
        ([raw], "raw.root: it is not an output"),
        ([str(viewed_run.path), "--input", f"dat={raw}"], "Did you mean 'data'?"),
        ([str(viewed_run.path)], "pip install '.[view]'"),
    ):
        assert main(["--view", *arguments]) == 2
        assert expected in capsys.readouterr().err

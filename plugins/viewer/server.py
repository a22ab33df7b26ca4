"""Serves the page and its websocket on loopback, in a thread of its own, and nothing else."""

import asyncio
import logging
import threading
from concurrent.futures import Future
from functools import partial
from html import escape
from typing import Any
from weakref import WeakSet

from bokeh.resources import Resources
from bokeh.server.server import BaseServer
from bokeh.server.tornado import BokehTornado
from tornado.httpserver import HTTPServer
from tornado.httputil import HTTPServerRequest
from tornado.ioloop import IOLoop
from tornado.iostream import IOStream
from tornado.netutil import bind_sockets
from tornado.web import RequestHandler

from chainrun.core.library.viewed import Viewed
from chainrun.plugins.viewer.access import Access, start_browser
from chainrun.plugins.viewer.channel import channels_of
from chainrun.plugins.viewer.page import Page

# It warns of every message to a page that was closed meanwhile.
logging.getLogger("bokeh.server.views.ws").setLevel(logging.ERROR)

_LOOPBACK = "127.0.0.1"
# A page must have loaded by then, even through a slow tunnel.
_LOADING_MS = 120_000
# A step that is being learned again cannot be stopped, and must not hold up Ctrl-C.
_CLOSING_S = 2.0
# Shows the plots of events and the pulse together.
_NOTEBOOK_HEIGHT_PX = 900


class _Application(BokehTornado):  # type: ignore[misc]
    def __init__(self, viewed: Viewed, access: Access, port: int) -> None:
        # The token is the guard. Through a tunnel, the page's origin may have any name and port.
        super().__init__(
            partial(Page, viewed, channels_of(viewed)),
            extra_websocket_origins=["*"],
            unused_session_lifetime_milliseconds=_LOADING_MS,
            # Cookies are shared by all ports of a host, so they may be another server's secrets.
            include_cookies=[],
            include_headers=[],
        )
        self._access, self._port = access, port
        self.streams = WeakSet[IOStream]()
        """To close at the end, since tornado forgets those that became websockets."""

    def find_handler(self, request: HTTPServerRequest, **more: Any) -> Any:
        """Every request passes here. Bokeh's script hands the page's query on to the websocket."""
        token, ticket = (request.query_arguments.get(name, [b""])[-1] for name in ("token", "ticket"))
        connection: Any = request.connection
        self.streams.add(connection.stream)
        if self._access.admits(token):
            if request.path in ("/", "/ws"):
                return super().find_handler(request, **more)
            answer = {"status": 404, "text": "The viewer serves only its page."}
        elif self._access.redeems(ticket, connection.context.address[1], self._port):
            answer = {"status": 302, "text": f"/?token={self._access.token}"}
        else:
            answer = {"status": 403, "text": "Open the address that chainrun printed, with its token."}
        return self.get_handler_delegate(request, _Answer, answer)

    def resources(self, absolute_url: str | bool | None = None) -> Resources:
        """The scripts are part of the page. Without MathJax, no name can be taken for mathematics."""
        return Resources(mode="inline", components=["bokeh", "bokeh-widgets"], log_level="warn")

    def log_request(self, handler: RequestHandler) -> None:
        """An address holds the token, which belongs in no log."""


class _Answer(RequestHandler):
    """A line of text, or a redirection to it."""

    def initialize(self, status: int, text: str) -> None:
        self._status, self._text = status, text

    def prepare(self) -> None:
        self.set_status(self._status)
        if self._status == 302:
            self.set_header("Location", self._text)
        self.finish(self._text)


class PageServer:
    """The viewer of one output. A notebook shows it, and `url` opens it in any browser."""

    def __init__(self, viewed: Viewed) -> None:
        self._access, self._sockets = Access(), bind_sockets(0, _LOOPBACK)
        port = self._sockets[0].getsockname()[1]
        self._root = f"http://{_LOOPBACK}:{port}/"
        self.url = f"{self._root}?token={self._access.token}"
        self._closed = Future[None]()
        serving = self._serve(_Application(viewed, self._access, port))
        self._thread = threading.Thread(target=asyncio.run, args=(serving,), daemon=True)
        self._thread.start()

    def __repr__(self) -> str:
        return f"Viewer({self.url})"

    def _repr_html_(self) -> str:
        style = f"width: 100%; height: {_NOTEBOOK_HEIGHT_PX}px; border: 0"
        return f'<iframe src="{escape(self.url)}" style="{style}" allow="clipboard-write"></iframe>'

    def open_browser(self) -> None:
        start_browser(f"{self._root}?ticket={self._access.new_ticket()}")

    def wait(self) -> None:
        """Until it is closed."""
        self._closed.result()

    def close(self) -> None:
        if not self._closed.done():
            self._closed.set_result(None)
        self._thread.join(_CLOSING_S)

    async def _serve(self, application: _Application) -> None:
        http = HTTPServer(application)
        http.add_sockets(self._sockets)
        server = BaseServer(IOLoop.current(), application, http)
        server.start()
        await asyncio.wrap_future(self._closed)
        server.stop()
        for stream in list(application.streams):
            stream.close()
        await http.close_all_connections()

"""Who may see the page. Other users of the machine can reach its port, and read any command line."""

import os
import secrets
import sys
import threading
import webbrowser
from pathlib import Path

# 192 bits cannot be guessed.
_SECRET_BYTES = 24
_CONNECTIONS = Path("/proc/net/tcp")


class Access:
    """The token opens the page. A browser that we start gets a ticket instead, since `ps` shows it."""

    def __init__(self) -> None:
        self.token = secrets.token_urlsafe(_SECRET_BYTES)
        self._ticket = b""

    def admits(self, token: bytes) -> bool:
        return secrets.compare_digest(token, self.token.encode())

    def new_ticket(self) -> str:
        self._ticket = secrets.token_urlsafe(_SECRET_BYTES).encode()
        return self._ticket.decode()

    def redeems(self, ticket: bytes, client_port: int, server_port: int) -> bool:
        """A ticket is good once, and only from a program of this user."""
        is_good = bool(ticket) and secrets.compare_digest(ticket, self._ticket)
        if is_good := is_good and _is_own_connection(client_port, server_port):
            self._ticket = b""
        return is_good


def _is_own_connection(client_port: int, server_port: int) -> bool:
    """Only Linux tells who owns a socket. Elsewhere the ticket's single use has to do."""
    if not _CONNECTIONS.exists():
        return True
    rows = [line.split() for line in _CONNECTIONS.read_text().splitlines()[1:]]
    ports = (f":{client_port:04X}", f":{server_port:04X}")
    return {int(row[7]) for row in rows if (row[1][-5:], row[2][-5:]) == ports} == {os.geteuid()}


def start_browser(url: str) -> None:
    """Not on a Linux with no screen, where Python would start a text browser in the terminal."""
    if sys.platform != "linux" or any(map(os.environ.get, ("DISPLAY", "WAYLAND_DISPLAY", "BROWSER"))):
        # Some browsers return only when they are closed.
        threading.Thread(target=webbrowser.open, args=(url,), daemon=True).start()

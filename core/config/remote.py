"""Input files on a server, read through fsspec."""

from __future__ import annotations

import logging
import re
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from email.utils import parsedate_to_datetime
from functools import partial
from importlib.util import find_spec
from time import monotonic, sleep, time
from typing import Any, NamedTuple, TypeVar
from urllib.parse import quote

from chainrun.core.model.errors import InputError

Answer = TypeVar("Answer")

URL = re.compile(r"([a-z][a-z0-9+]+)://", re.IGNORECASE)
# A URL that was taken for a path has lost one slash. A password may hold a slash, unlike a port.
_PASSWORD = re.compile(r"(\w\w://?)(?:[^\s/?]*|[^\s/:\[]*:(?!\d*/)[^\s@]*)@")
_QUERY = re.compile(r"""(\w\w:/[^\s?]*)\?\S*?(?=["'.,:;)]*(?:\s|$))""")
# For each scheme, the modules that fsspec needs, and the extra that brings them.
_NEEDS = dict.fromkeys(["http", "https"], (("aiohttp", "requests"), "http"))
_NEEDS["root"] = (("fsspec_xrootd", "XRootD"), "xrootd")

# A request fails once the server has sent nothing for this long. A slow transfer may take any time.
_SILENCE_S = 20
_PAUSES_S = (1.0, 3.0, 9.0)
# No further try is made after this long, and no longer `Retry-After` is waited for.
_PATIENCE_S = 60
# A server may close an idle connection at any time, so a short delay is not worth a warning.
_NOTICEABLE_S = 3
# Fewer than aiohttp's 100 connections, so that no request waits behind a stalled one.
_PIECES_AT_ONCE = 64


class ConnectionLostError(InputError):
    """Unlike other faults of an input, this may be gone at the next try."""


class _Status(NamedTuple):
    st_size: int
    st_mtime_ns: int


@dataclass(frozen=True)
class RemoteFile:
    """It stands where a `Path` would, for the readers that have `reads_urls`."""

    url: str = field(repr=False)
    shown: str
    """The URL without its secrets. Only this may reach a message or an output."""
    status: _Status

    @classmethod
    def at(cls, url: str) -> RemoteFile:
        scheme, shown = url.partition(":")[0], _PASSWORD.sub(r"\1", url, count=1).partition("?")[0]
        if scheme not in _NEEDS:
            raise InputError(
                f"{shown}: a URL must start with https://, http:// or root://. Copy the file here."
            )
        modules, extra = _NEEDS[scheme]
        if missing := [name for name in modules if not find_spec(name)]:
            raise InputError(
                f"{shown}: reading {scheme}:// needs the package {missing[0]}. "
                f"Install the extra `chainrun[{extra}]`."
            )
        try:
            system, path = _file_system(url)
            info = _with_retries(partial(system.info, path), shown)
            written = info.get("Last-Modified")
            modified_s = parsedate_to_datetime(written).timestamp() if written else info.get("mtime", 0)
        except Exception as error:
            # A traceback would print the library's error, which quotes the whole URL.
            raise InputError(
                f"{shown}: it cannot be opened ({_cause(error)}). Check the address, and your access to it."
            ) from None
        if not info["size"] or info["type"] != "file":
            raise InputError(f"{shown}: it is empty or no file, or the server does not tell its size.")
        return cls(url, shown, _Status(info["size"], int(modified_s) * 10**9))

    def __str__(self) -> str:
        return self.shown

    @property
    def name(self) -> str:
        return self.shown.rpartition("/")[2]

    def stat(self) -> _Status:
        return self.status

    def resolve(self) -> RemoteFile:
        return self

    def read_many(self, pieces: Sequence[tuple[int, int]]) -> list[bytes]:
        """Return the bytes of each (offset, count)."""
        found: list[bytes] = []
        try:
            for first in range(0, len(pieces), _PIECES_AT_ONCE):
                found += _with_retries(
                    partial(self._fetch, pieces[first : first + _PIECES_AT_ONCE]), self.shown
                )
        except Exception as error:
            raise ConnectionLostError(
                f"{self}: the connection failed ({_cause(error)}). "
                "Once the server answers, run again with --resume."
            ) from None
        if [len(each) for each in found] != [count for _, count in pieces]:
            raise InputError(
                f"{self}: the server does not send the parts of the file that are asked for, or the file has "
                "changed. Copy it here."
            )
        return found

    def _fetch(self, pieces: Sequence[tuple[int, int]]) -> list[bytes]:
        system, path = _file_system(self.url)
        wanted = [(offset, offset + count) for offset, count in pieces if count]
        starts, stops = [start for start, _ in wanted], [stop for _, stop in wanted]
        answers = iter(system.cat_ranges([path] * len(wanted), starts, stops, on_error="raise"))
        return [bytes(next(answers)) if count else b"" for _, count in pieces]


def without_secrets(text: str) -> str:
    """Remove the password and the query, which may hold a token, from every URL in a text."""
    return _QUERY.sub(r"\1", _PASSWORD.sub(r"\1", text))


def _file_system(url: str) -> Any:
    """Return fsspec's file system, of which each process keeps one, and the path in it."""
    import fsspec

    if url.startswith("root"):
        return fsspec.core.url_to_fs(url, timeout=_PATIENCE_S)
    from aiohttp import ClientTimeout

    # A signature covers the URL as it was written, so no escape in it, or in a redirect, may be decoded.
    timeout = ClientTimeout(sock_connect=_SILENCE_S, sock_read=_SILENCE_S)
    session = {"timeout": timeout, "requote_redirect_url": False}
    escaped = quote(re.sub("%(?![0-9a-fA-F]{2})", "%25", url), safe="%/:?#[]@!$&'()*+,;=")
    return fsspec.filesystem("http", encoded=True, client_kwargs=session), escaped


def _with_retries(request: Callable[[], Answer], shown: str) -> Answer:
    """Repeat a request, after growing pauses, while it fails in a way that may pass."""
    began = monotonic()
    for usual_s in _PAUSES_S:
        try:
            return request()
        except Exception as error:
            waited_s, pause_s = monotonic() - began, max(usual_s, _pause_asked_s(error))
            if not _may_pass(error) or max(waited_s, pause_s) > _PATIENCE_S:
                raise
            if waited_s + pause_s > _NOTICEABLE_S:
                logging.getLogger("chainrun").warning(
                    "warning: %s: %s. Trying again in %.0f s.", shown, _cause(error), pause_s
                )
        sleep(pause_s)
    return request()


def _unwrapped(error: BaseException) -> BaseException:
    """Return the true error. fsspec reports any failure to open a URL as a missing file."""
    return (error.__cause__ or error) if isinstance(error, FileNotFoundError) else error


def _may_pass(error: BaseException) -> bool:
    error = _unwrapped(error)
    if status := getattr(error, "status", None):
        return bool(status >= 500 or status in (408, 429))
    return not isinstance(error, FileNotFoundError | PermissionError | ValueError)


def _pause_asked_s(error: BaseException) -> float:
    """Return the server's `Retry-After`, which is a number of seconds or a date, or else 0."""
    asked = (getattr(_unwrapped(error), "headers", None) or {}).get("Retry-After", "")
    with suppress(ValueError):
        return float(asked) if asked.isdigit() else parsedate_to_datetime(asked).timestamp() - time()
    return 0


def _cause(error: BaseException) -> str:
    error = _unwrapped(error)
    if status := getattr(error, "status", None):
        pause_s = _pause_asked_s(error)
        return f"the server answers {status}" + f", and asks for a pause of {pause_s:.0f} s" * (pause_s > 0)
    if isinstance(error, TimeoutError):
        return "the server has stopped answering"
    text = re.sub(r"\w+://\S+", "it", str(error).strip().partition("\n")[0]).partition("?")[0]
    return type(error).__name__ if text in ("", "it") else text[:200]

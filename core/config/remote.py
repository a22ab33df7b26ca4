"""Input files on a server, read through fsspec."""

from __future__ import annotations

import re
from collections.abc import Sequence
from dataclasses import dataclass, field
from email.utils import parsedate_to_datetime
from importlib.util import find_spec
from typing import Any, NamedTuple

from chainrun.core.model.errors import InputError

URL = re.compile(r"([a-z][a-z0-9+]+)://", re.IGNORECASE)
# For each scheme, the modules that fsspec needs, and the extra that brings them.
_NEEDS = dict.fromkeys(["http", "https"], (("aiohttp", "requests"), "http"))
_NEEDS["root"] = (("fsspec_xrootd", "XRootD"), "xrootd")
# A server may close an idle connection at any time. More failures in a row are no accident.
_ATTEMPTS = 3
# Left to itself, XRootD waits for a dead server for many minutes.
_XROOTD_TIMEOUT_S = 60


class ConnectionLostError(InputError):
    """Unlike other faults of an input, this may be gone at the next try."""


class _Status(NamedTuple):
    st_size: int
    st_mtime_ns: int


@dataclass(frozen=True)
class RemoteFile:
    """It stands where a `Path` would, for the readers that have `reads_urls`."""

    url: str = field(repr=False)
    status: _Status

    @classmethod
    def at(cls, url: str) -> RemoteFile:
        scheme = url.partition(":")[0]
        if scheme not in _NEEDS:
            raise InputError(
                f"{_shown(url)}: a URL must start with https://, http:// or root://. Copy the file here."
            )
        modules, extra = _NEEDS[scheme]
        if missing := [name for name in modules if not find_spec(name)]:
            raise InputError(
                f"{_shown(url)}: reading {scheme}:// needs the package {missing[0]}. "
                f"Install the extra `chainrun[{extra}]`."
            )
        try:
            system, path = _file_system(url)
            info = system.info(path)
            written = info.get("Last-Modified")
            modified_s = parsedate_to_datetime(written).timestamp() if written else info.get("mtime", 0)
        except Exception as error:
            cause = _cause(error.__cause__ or error)
            raise InputError(
                f"{_shown(url)}: it cannot be opened ({cause}). Check the address, and your access to it."
            ) from error
        if not info["size"] or info["type"] != "file":
            raise InputError(f"{_shown(url)}: it is empty or no file, or the server does not tell its size.")
        return cls(url, _Status(info["size"], int(modified_s) * 10**9))

    def __str__(self) -> str:
        return _shown(self.url)

    @property
    def name(self) -> str:
        return str(self).rpartition("/")[2]

    def stat(self) -> _Status:
        return self.status

    def resolve(self) -> RemoteFile:
        return self

    def read_many(self, pieces: Sequence[tuple[int, int]]) -> list[bytes]:
        """The bytes of each (offset, count)."""
        for _ in range(_ATTEMPTS):
            try:
                found = self._fetch(pieces)
                break
            except Exception as error:
                failure = error
        else:
            raise ConnectionLostError(
                f"{self}: the connection failed ({_cause(failure)}). "
                "Once the server answers, run again with --resume."
            ) from failure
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


def _file_system(url: str) -> Any:
    """fsspec keeps one for each process."""
    import fsspec

    return fsspec.core.url_to_fs(url, **({"timeout": _XROOTD_TIMEOUT_S} if url.startswith("root") else {}))


def _shown(url: str) -> str:
    """Without a password or a query: that may hold a token, and outputs are passed on."""
    return re.sub(r"(?<=://)[^/]*@", "", url.partition("?")[0], count=1)


def _cause(error: BaseException) -> str:
    if status := getattr(error, "status", None):
        return f"the server answers {status}"
    return re.sub(r"\w+://\S+", "it", str(error).strip().partition("\n")[0])[:200] or type(error).__name__

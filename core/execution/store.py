"""Keeps finished jobs on disk: that holds the driver's memory flat, and lets a killed run resume."""

import sqlite3
import sys
from collections.abc import Iterable, Iterator
from pathlib import Path

from chainrun.core.execution.codec import decode
from chainrun.core.execution.tasks import Done
from chainrun.core.model.context import Message
from chainrun.core.model.errors import Status
from chainrun.core.model.table import Table

_SCHEMA = """
CREATE TABLE IF NOT EXISTS labels (name TEXT PRIMARY KEY, text TEXT);
CREATE TABLE IF NOT EXISTS jobs (
    phase INT, channel INT, start INT, status INT, reason TEXT, PRIMARY KEY (phase, channel, start));
CREATE TABLE IF NOT EXISTS made (key TEXT, channel INT, start INT, stop INT, blob BLOB);
CREATE UNIQUE INDEX IF NOT EXISTS made_by_place ON made (key, channel, start);
CREATE TABLE IF NOT EXISTS messages (
    channel INT, phase INT, start INT, turn INT, step TEXT, text TEXT, is_warning INT,
    PRIMARY KEY (channel, phase, start, turn));
"""
# The `channel` of a job whose result holds for every channel. No input has such a number.
SHARED = -(2**62)


class Store:
    """An SQLite file, which the caller keeps other runs off. With no path it is an anonymous temporary file.

    Raises `sqlite3.Error` if the file is damaged, or on a full disk.
    """

    def __init__(self, path: Path | None = None, in_memory: bool = False) -> None:
        # SQLite's own locks fail on some cluster file systems.
        unlocked = "" if sys.platform == "win32" else "?vfs=unix-none"
        place = path.absolute().as_uri() + unlocked if path else ":memory:" * in_memory
        self._db = sqlite3.connect(place, timeout=0, uri=True)
        try:
            # Exclusive locking lets the write-ahead log work without shared memory, as on NFS.
            self._db.execute("PRAGMA locking_mode = EXCLUSIVE")
            self._db.execute("PRAGMA page_size = 16384")
            self._db.execute("PRAGMA journal_mode = WAL")
            self._db.execute("PRAGMA synchronous = NORMAL")
            self._db.executescript(f"BEGIN EXCLUSIVE; {_SCHEMA} COMMIT;")
        except sqlite3.Error:
            self._db.close()
            raise

    def close(self) -> None:
        self._db.close()

    def label(self, name: str) -> str | None:
        row = self._db.execute("SELECT text FROM labels WHERE name = ?", (name,)).fetchone()
        return row[0] if row else None

    def set_label(self, name: str, text: str) -> None:
        with self._db:
            self._db.execute("INSERT OR REPLACE INTO labels VALUES (?, ?)", (name, text))

    def add(self, answers: Iterable[Done]) -> None:
        """Keeps all of the answers or none."""
        with self._db:
            for done in answers:
                job = done.job
                self._db.execute(
                    "INSERT OR REPLACE INTO jobs VALUES (?, ?, ?, ?, ?)",
                    (job.phase, job.channel, job.start, int(done.status), done.reason),
                )
                self._db.executemany(
                    "INSERT OR REPLACE INTO made VALUES (?, ?, ?, ?, ?)",
                    [(key, job.channel, job.start, job.stop, blob) for key, blob in done.made.items()],
                )
                self._db.executemany(
                    "INSERT OR REPLACE INTO messages VALUES (?, ?, ?, ?, ?, ?, ?)",
                    [
                        (job.channel, job.phase, job.start, turn, said.step, said.text, said.is_warning)
                        for turn, said in enumerate(done.messages)
                    ],
                )

    def finished(self, phase: int) -> set[tuple[int, int]]:
        """The (channel, start) of each job of the phase that is done."""
        return set(self._db.execute("SELECT channel, start FROM jobs WHERE phase = ?", (phase,)))

    def failures(self, before_phase: int) -> dict[int, tuple[Status, str]]:
        """The first failure of each channel that has one."""
        rows = self._db.execute(
            "SELECT channel, status, reason FROM jobs WHERE status != 0 AND phase < ? "
            "ORDER BY phase DESC, start DESC",
            (before_phase,),
        )
        return {channel: (Status(status), reason) for channel, status, reason in rows}

    def messages(self, channel: int) -> list[Message]:
        rows = self._db.execute(
            "SELECT step, text, is_warning FROM messages WHERE channel = ? ORDER BY phase, start, turn",
            (channel,),
        )
        return [Message(step, text, bool(is_warning)) for step, text, is_warning in dict.fromkeys(rows)]

    def result(self, key: str, channel: int) -> bytes | None:
        row = self._db.execute(
            "SELECT blob FROM made WHERE key = ? AND channel IN (?, ?)", (key, channel, SHARED)
        ).fetchone()
        return row[0] if row else None

    def bytes_of(self, key: str) -> int:
        """The size of a table over all channels."""
        return int(
            self._db.execute("SELECT TOTAL(LENGTH(blob)) FROM made WHERE key = ?", (key,)).fetchone()[0]
        )

    def pieces(self, key: str, channel: int, start: int = -(2**63), stop: int = 2**63 - 1) -> Iterator[Table]:
        """In order, the pieces of a table that can hold rows in [start, stop). There is at least one."""
        place = "FROM made WHERE key = :key AND channel = :channel"
        first = f"COALESCE((SELECT MAX(start) {place} AND start <= :start), :start)"
        rows = self._db.execute(
            f"SELECT blob {place} AND start >= {first} "
            f"AND start < MAX(:stop, (SELECT MIN(start) + 1 {place})) ORDER BY start",
            {"key": key, "channel": channel, "start": start, "stop": stop},
        )
        return (decode(blob) for (blob,) in rows)

    def table(self, key: str, channel: int, start: int = -(2**63), stop: int = 2**63 - 1) -> Table:
        rows = Table.concat(self.pieces(key, channel, start, stop)).between(start, stop)
        return rows.coalesced() if rows.holds_intervals else rows

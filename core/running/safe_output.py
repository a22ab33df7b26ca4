"""Writes files so that nothing is lost: an output appears whole or not at all, and replaces no input."""

import os
import sys
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import BinaryIO

from chainrun.core.model.errors import OutputError


def beside(path: Path, ending: str) -> Path:
    return path.with_name(path.name + ending)


def check_writable(path: Path, inputs: Iterable[Path]) -> None:
    """Refuse a place where no file can be written, or where one that the run reads lies."""
    if os.path.isdir(path):
        raise OutputError(f"{path} is a folder. Give -o the name of a file.")
    if not os.path.isdir(path.parent):
        raise OutputError(f"cannot write {path}: there is no folder {path.parent}.")
    if not os.access(path.parent, os.W_OK):
        raise OutputError(f"cannot write {path}: its folder is read-only. Choose another output with -o.")
    if not os.path.exists(path):
        return
    if not path.is_file():
        raise OutputError(f"{path} is not a regular file. Choose another output with -o.")
    if any(path.samefile(read) for read in inputs):
        raise OutputError(
            f"{path} is read by this run, so it is never overwritten. Choose another output with -o."
        )
    if not os.access(path, os.W_OK):
        raise OutputError(f"{path} is write-protected. Choose another output with -o.")


def cannot_write(path: Path, error: BaseException) -> OutputError:
    cause = getattr(error, "strerror", None) or error
    return OutputError(f"cannot write {path}: {cause}. Any earlier file of that name is unchanged.")


@contextmanager
def exclusive(path: Path) -> Iterator[None]:
    """Keep other runs off this output. The system frees the lock of a run that is killed."""
    lock = beside(Path(os.path.realpath(path)), ".work.lock")
    try:
        handle = lock.open("ab")
    except OSError as error:
        raise cannot_write(path, error) from error
    with handle:
        if not _take(handle, lock):
            raise OutputError(
                f"another run is writing {path}. Wait for it, or choose another output with -o."
            )
        try:
            yield
        finally:
            with suppress(OSError):
                lock.unlink()


def _take(handle: BinaryIO, lock: Path) -> bool:
    if sys.platform != "win32":
        import fcntl

        try:
            fcntl.flock(handle, fcntl.LOCK_EX | fcntl.LOCK_NB)
            # The last holder may have removed the file between our opening and our locking it.
            return os.path.samestat(os.fstat(handle.fileno()), lock.stat())
        except (BlockingIOError, FileNotFoundError):
            return False
        except OSError:
            pass  # Some cluster file systems have no locks.
    return True


@contextmanager
def replacing(path: Path) -> Iterator[BinaryIO]:
    """A new file, which takes the name `path` only if the block ends well and all of it is on disk."""
    target = Path(os.path.realpath(path))
    partial = beside(target, ".work.partial")
    handle = None
    try:
        partial.unlink(missing_ok=True)
        nameless = _open_nameless(partial)
        handle = nameless or partial.open("x+b")
        yield handle
        handle.flush()
        os.fsync(handle.fileno())
        if nameless:
            _give_name(handle, partial)
        handle.close()
        if target.exists():
            with suppress(OSError):
                partial.chmod(target.stat().st_mode)
        partial.replace(target)
        with suppress(OSError), _folder(target) as folder:
            os.fsync(folder)
    except OSError as error:
        raise cannot_write(path, error) from error
    finally:
        with suppress(OSError):
            partial.unlink()
        if handle is not None:
            with suppress(OSError):
                handle.close()


def _open_nameless(partial: Path) -> BinaryIO | None:
    """A file with no name yet, where the system has them: then even a kill leaves no partial file."""

    def create() -> BinaryIO:
        return open(os.open(partial.parent, os.O_TMPFILE | os.O_RDWR, 0o666), "w+b")

    try:
        with create() as trial:
            _give_name(trial, partial)
        partial.unlink()
        return create()
    except (OSError, AttributeError):
        return None


def _give_name(handle: BinaryIO, path: Path) -> None:
    with _folder(path) as folder:
        os.link(f"/proc/self/fd/{handle.fileno()}", path.name, dst_dir_fd=folder, follow_symlinks=True)


@contextmanager
def _folder(path: Path) -> Iterator[int]:
    descriptor = os.open(path.parent, os.O_RDONLY)
    try:
        yield descriptor
    finally:
        os.close(descriptor)

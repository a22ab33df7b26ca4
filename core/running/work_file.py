"""The file of finished tasks beside an output, from which `--resume` goes on."""

import json
import sqlite3
from collections.abc import Iterator
from contextlib import closing, contextmanager, suppress

from chainrun.core.config.remote import ConnectionLostError
from chainrun.core.execution.store import Store
from chainrun.core.model.errors import ChainError, InputError, OutputError, ProcessorError
from chainrun.core.running import provenance
from chainrun.core.running.destination import (
    has_content,
)
from chainrun.core.running.prepare import Prepared
from chainrun.core.running.request import Request
from chainrun.core.running.safe_output import beside, cannot_write
from chainrun.core.running.terminal import Terminal


@contextmanager
def work_file(prepared: Prepared, request: Request, terminal: Terminal) -> Iterator[Store]:
    """The store, which stays on disk only if --resume could get further."""
    path, fingerprint = request.work, provenance.fingerprint(prepared.provenance)

    def remove() -> None:
        for ending in ("-wal", "-journal", ""):
            beside(path, ending).unlink(missing_ok=True)

    resuming = request.resume and has_content(path)
    if request.resume and not resuming:
        terminal.note(f"There is no {path} to resume from. Starting from the beginning.")
    elif not resuming and has_content(path):
        terminal.note(f"Discarding the unfinished run in {path}, since --resume was not given.")
    keep = resuming
    try:
        if not resuming:
            remove()
        with closing(Store(path)) as store:
            if (earlier := store.label("fingerprint")) is None:
                store.set_label("fingerprint", json.dumps(fingerprint))
            elif changes := provenance.differences(json.loads(earlier), fingerprint):
                raise OutputError(f"cannot resume from {path}: {changes}. Leave out --resume to start again.")
            else:
                terminal.note(f"Resuming from {path}.")
            try:
                yield store
            except BaseException as error:
                would_come_again = isinstance(error, ChainError | InputError | ProcessorError)
                if would_come_again and not isinstance(error, ConnectionLostError):
                    raise
                keep = True
                keep = resuming or bool(store.finished(0))  # If even this fails, the file stays.
                raise
            keep = False
    except (sqlite3.OperationalError, OSError) as error:
        raise cannot_write(path, error) from error
    except sqlite3.DatabaseError as error:
        raise OutputError(f"{path} is damaged ({error}). Run again without --resume.") from error
    finally:
        if not keep:
            with suppress(OSError):
                remove()

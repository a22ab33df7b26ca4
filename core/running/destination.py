"""Checks, before any work, that a run would replace only files of its own."""

import os
from contextlib import suppress
from pathlib import Path
from typing import Any

from chainrun.core.config.registry import installed
from chainrun.core.model.errors import ChainrunError, OutputError
from chainrun.core.running import provenance
from chainrun.core.running.prepare import Prepared, files_read
from chainrun.core.running.request import Request
from chainrun.core.running.safe_output import check_writable

REPORT_MARK = b"<!-- chainrun report "
_SQLITE_MARK = b"SQLite format 3"


def check_destination(prepared: Prepared, request: Request) -> None:
    """Refuse, before any work, to replace what this run should not."""
    read = files_read(prepared.file)
    read += [Path(reused["path"])] if (reused := prepared.provenance.get("reused")) else []
    check_writable(request.output, read)
    check_writable(request.work, read)
    require_hook("chainrun_writer", "writes ROOT files")
    if request.writes_report:
        check_writable(request.page, read)
    if request.force:
        return
    fix = "Replace it with --force, or choose another output with -o."
    if has_content(request.output) and (objection := _objection(prepared, request.output)):
        raise OutputError(f"{request.output} exists, and {objection}. {fix}")
    if request.writes_report and has_content(request.page) and REPORT_MARK not in last_bytes(request.page):
        raise OutputError(f"{request.page} is where the report would go, and is not a chainrun report. {fix}")
    if has_content(request.work):
        with suppress(OSError), request.work.open("rb") as handle:
            if handle.read(len(_SQLITE_MARK)) != _SQLITE_MARK:
                raise OutputError(
                    f"{request.work} is where finished tasks would go, and is another file. {fix}"
                )


def require_hook(name: str, does: str) -> Any:
    hook = getattr(installed().hook, name)
    if not hook.get_hookimpls():
        raise ChainrunError(" ".join([f"no installed plugin {does}.", *installed().broken]))
    return hook


def has_content(path: Path) -> bool:
    return os.path.isfile(path) and path.stat().st_size > 0


def _objection(prepared: Prepared, output: Path) -> str | None:
    try:
        earlier = provenance.identity(installed().hook.chainrun_provenance(path=output))
    except (ChainrunError, OSError, LookupError, TypeError, AttributeError):
        return "is not an output of chainrun"
    changes = provenance.differences(earlier, provenance.identity(prepared.provenance))
    return f"another chain or other inputs made it: {changes}" if changes else None


def last_bytes(path: Path) -> bytes:
    if has_content(path):
        with suppress(OSError), path.open("rb") as handle:
            handle.seek(max(path.stat().st_size - 256, 0))
            return handle.read()
    return b""

"""Prints text that may come from users' files. It imports nothing heavy, so errors can use it early."""

import os
import sys
from typing import TextIO

from chainrun.core.model.errors import printable


def say(text: str, stream: TextIO | None = None) -> None:
    stream = stream or sys.stdout
    encoding = stream.encoding or "utf-8"
    try:
        print(printable(text).encode(encoding, "backslashreplace").decode(encoding), file=stream, flush=True)
    except BrokenPipeError:
        # The reader has left, as `head` does. That is no reason to lose the run.
        os.dup2(os.open(os.devnull, os.O_WRONLY), stream.fileno())

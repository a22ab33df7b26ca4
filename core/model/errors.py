"""Errors that reach the user as one message, with no traceback."""

import difflib
from collections.abc import Iterable
from enum import IntEnum


class ChainrunError(Exception):
    """Ends the run. The message names the file, the place and the fix."""

    exit_status = 2


class ChainError(ChainrunError):
    """The chain file, or a setting on the command line, is wrong."""


class InputError(ChainrunError):
    """An input cannot be read, or cannot be read in only one way."""


class OutputError(ChainrunError):
    """The output cannot or must not be written."""


class NotFoundError(ChainrunError, KeyError):
    """A program asked for a table, a channel or a result that is not there."""

    def __str__(self) -> str:
        return str(self.args[0])


class ProcessorError(ChainrunError):
    """A processor raised an exception or broke its contract."""

    exit_status = 1


class Status(IntEnum):
    """The `status` column of `summary`. The numbers are part of the file format."""

    GOOD = 0
    FAILED = 1
    NO_DATA = 2
    TOO_FEW_QUIET_WINDOWS = 3
    TOO_FEW_PULSES = 4
    NO_CALIBRATION = 5


class ChannelError(Exception):
    """Raised by a processor to give up on one channel. The others go on."""

    def __init__(self, reason: str, status: Status = Status.FAILED) -> None:
        super().__init__(reason, status)
        self.reason = reason
        self.status = status

    def __str__(self) -> str:
        return self.reason


def did_you_mean(name: str, choices: Iterable[str]) -> str:
    """A sentence that offers the closest choice, or else lists them all."""
    by_lower_case = {choice.lower(): choice for choice in choices}
    if close := difflib.get_close_matches(name.lower(), by_lower_case, n=1):
        return f"Did you mean '{by_lower_case[close[0]]}'?"
    if not by_lower_case:
        return "There is none to choose from."
    return f"Choose from: {', '.join(sorted(by_lower_case.values()))}."


def printable(text: object) -> str:
    """With control characters and bytes that are not UTF-8 spelt out, so a name cannot steer a terminal."""
    text = str(text)
    if text.isprintable():
        return text
    return "".join(c if c.isprintable() or c in "\n\xa0" else ascii(c)[1:-1] for c in text)

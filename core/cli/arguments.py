"""The command `chainrun`. It imports nothing heavy until the arguments have been read."""

import argparse
import os
import signal
import sys
import threading
from collections.abc import Sequence
from typing import NoReturn

from chainrun.core.cli.tuning import tune_process
from chainrun.core.model.errors import ChainrunError, did_you_mean
from chainrun.core.running.printing import say

_USAGE = """chainrun CHAIN.yaml [--input NAME=PATH]... [--set KEY=VALUE]... [-o OUT.root] [options]
       chainrun --view OUT.root [--no-browser] [--input NAME=PATH]...
       chainrun --list | --describe PROCESSOR | --inspect FILE | --version"""

_EPILOG = """examples:
  chainrun chains/cuore_lowthr.yaml                 the paper's chain, on simulated bolometers
  chainrun --inspect run.root                       what a file holds, and how to read it
  chainrun chains/any_detector.yaml --input data='run_*.root' --jobs 4
  chainrun --view cuore_lowthr.root                 click an event, and see its pulse

exit status: 0 done; 1 a processor or a worker failed; 2 bad chain, input or output, or no
channel usable; 3 done, but some channels failed; 130 interrupted."""
# By then the `__del__` has returned.
_SIGNAL_AGAIN_S = 0.05


def _pair(text: str) -> tuple[str, str]:
    name, equals, value = text.partition("=")
    if not equals or not name.strip():
        raise argparse.ArgumentTypeError(
            f"'{text}' needs a name and an equals sign, as in data=run.root or window=626"
        )
    return name.strip(), value


def _count(text: str) -> int:
    if not (text.isascii() and text.isdigit() and 1 <= int(text) <= 1024):
        raise argparse.ArgumentTypeError(f"expected a whole number from 1 to 1024, not '{text}'")
    return int(text)


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        """Print the message without the tokens of any URL that it quotes, and exit."""
        from chainrun.core.config.remote import without_secrets

        super().error(without_secrets(message))


def parser() -> argparse.ArgumentParser:
    top = _Parser(
        prog="chainrun",
        usage=_USAGE,
        description="Run a chain of processors over detector streams, and write a ROOT file and a report.",
        epilog=_EPILOG,
        formatter_class=argparse.RawDescriptionHelpFormatter,
        allow_abbrev=False,
    )
    add = top.add_argument
    add(
        "chain", nargs="?", metavar="CHAIN.yaml", help="a chain file; chains/NAME.yaml finds an installed one"
    )
    add(
        "--input",
        type=_pair,
        action="append",
        default=[],
        metavar="NAME=PATH",
        help="a file or a quoted pattern",
    )
    add(
        "--set",
        type=_pair,
        action="append",
        default=[],
        metavar="KEY=VALUE",
        help="change a top-level key, Processor.option or inputs.NAME.option",
    )
    add("-o", "--output", metavar="OUT.root", help="default: the chain's name, in the current folder")
    add("--reuse", metavar="EARLIER.root", help="take what that output learned, and need no calibration")
    add("--force", action="store_true", help="replace an output that another chain or other inputs made")
    add("--resume", action="store_true", help="continue a run that was killed or interrupted")
    add("--no-report", action="store_true", help="write no HTML report")
    add("--quiet", action="store_true", help="print only warnings and errors")
    add("--no-browser", action="store_true", help="with --view, only print the address")
    add = top.add_mutually_exclusive_group().add_argument
    add("--jobs", type=_count, default=1, metavar="N", help="work in N processes")
    add("--scheduler", metavar="ADDRESS", help="work on a dask cluster")
    add = top.add_argument_group("instead of running").add_mutually_exclusive_group().add_argument
    add("--check", action="store_true", help="check the chain and open its inputs, reading no sample")
    add("--draw", metavar="CHANNEL:START:STOP", help="draw a stretch, in samples or times, to -o (NAME.png)")
    add("--export", metavar="NAME", help="write that input to -o, in the native layout")
    add("--inspect", metavar="FILE", help="show a file's channels, and the `inputs:` block that reads it")
    add("--view", metavar="OUT.root", help="show an output's events, pulses and stream in the browser")
    add("--list", action="store_true", help="list the processors and readers")
    add("--describe", metavar="PROCESSOR", help="show the options of a processor or a reader")
    add("--version", action="store_true", help="show the version")
    return top


class _Terminated(KeyboardInterrupt):
    """SIGTERM, with which a batch system ends a job, gets the same clean-up as Ctrl-C."""


def _terminate(*_: object) -> NoReturn:
    raise _Terminated


def _signal_again(lost: "sys.UnraisableHookArgs") -> None:
    """Python drops an exception that is raised in a `__del__`, and with it a signal that came just then."""
    if issubclass(lost.exc_type, KeyboardInterrupt):
        number = signal.SIGTERM if lost.exc_type is _Terminated else signal.SIGINT
        threading.Timer(_SIGNAL_AGAIN_S, os.kill, (os.getpid(), number)).start()
    else:
        sys.__unraisablehook__(lost)


def main(argv: Sequence[str] | None = None) -> int:
    top = parser()
    arguments, extra = top.parse_known_args(argv)
    if extra:
        flags = [word.strip("[],") for word in top.format_help().split() if word.startswith("--")]
        is_flag = extra[0].startswith("-")
        hint = did_you_mean(extra[0], flags) if is_flag else "Quote patterns, and values that hold a space."
        top.error(f"unexpected argument '{extra[0]}'. {hint}")
    if arguments.version:
        from importlib.metadata import version

        say(f"chainrun {version('chainrun')}")
        return 0
    if not (arguments.chain or arguments.list or arguments.describe or arguments.inspect or arguments.view):
        top.error("name a chain file, such as chains/cuore_lowthr.yaml. --help lists the options.")
    if arguments.view and arguments.set:
        top.error("--view shows an output as it was made, so it takes no --set.")
    if argv is None:  # The process is ours.
        signal.signal(signal.SIGTERM, _terminate)
        sys.unraisablehook = _signal_again
        tune_process()
    try:
        from chainrun.core.cli.commands import dispatch

        return dispatch(arguments)
    except ChainrunError as error:
        if os.environ.get("CHAINRUN_TRACEBACK"):
            raise
        _explain(f"error: {error}", error)
        return error.exit_status
    except KeyboardInterrupt as error:
        _explain("interrupted.", error)
        return 128 + (signal.SIGTERM if isinstance(error, _Terminated) else signal.SIGINT)


def _explain(text: str, error: BaseException) -> None:
    say("\n".join([f"chainrun: {text}", *getattr(error, "__notes__", ())]), sys.stderr)

"""What a run prints. Users' text never passes through rich's markup."""

from __future__ import annotations

import re
import shutil
import sys
import textwrap
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from itertools import zip_longest
from typing import TYPE_CHECKING, Any

from chainrun.core.model.errors import printable
from chainrun.core.running.prepare import Prepared, some_numbers
from chainrun.core.running.printing import say

if TYPE_CHECKING:
    from chainrun.core.execution.engine import Progress
    from chainrun.core.model.outcome import ChannelOutcome
    from chainrun.core.running.request import Finished

# One screen. More channels are summed up as lowest, median and highest.
MOST_ROWS = 24
# Half a screen. The provenance has the rest.
_MOST_MESSAGES = 12
# Titles up to that of "sigma filtered" stay on one line.
_UNWRAPPED_TITLE = 14
_GUTTER = "  "
_NUMBER = re.compile(r"[-+]?\d[\d,]*\.?\d*(?:[eE][-+]?\d+)?")


class Terminal:
    """`quiet` leaves only warnings and failures, which go to stderr; `silent` leaves nothing."""

    def __init__(self, *, quiet: bool = False, silent: bool = False) -> None:
        self._quiet, self._silent = quiet or silent, silent
        self._simulated = False
        self._warned: set[str] = set()
        self._has_compiled = False
        self._bar: Any = None

    def note(self, text: str = "") -> None:
        if not self._quiet:
            say(text)

    def compiling(self, is_kept: bool) -> None:
        if self._has_compiled:
            return
        self._has_compiled = True
        if self._bar:
            self._bar.stop()
        if is_kept:
            self.note("note: Compiling the inner loops, which takes some seconds. Later runs reuse them.")
        else:
            self.warn(
                "Compiling the inner loops, as every run must while no folder can keep them. Set "
                "NUMBA_CACHE_DIR to one that you can write."
            )
        if self._bar:
            self._bar.start()

    def warn(self, text: str, kind: str = "warning") -> None:
        if not self._silent and text not in self._warned:
            self._warned.add(text)
            say(f"{kind}{' (simulated data)' * self._simulated}: {text}", sys.stderr)

    def opening(self, prepared: Prepared) -> None:
        self._simulated = prepared.simulated
        self.note(prepared.title)
        sources = prepared.plan.sources
        for name in prepared.file.inputs:
            source = sources[name]
            first = next(other for other in sources if sources[other] is source)
            count = len(source.channels)
            what = f"{prepared.file.inputs[name].label}, {count} channel{'s' * (count != 1)}"
            what += ", simulated" * source.simulated
            self.note(f"  {name}: {what if first == name else f'the same as {first}'}")
        for text in prepared.notes[:_MOST_MESSAGES]:
            self.note(f"note: {text}")
        if len(prepared.notes) > _MOST_MESSAGES:
            self.note(f"note: {len(prepared.notes) - _MOST_MESSAGES} more notes go to the provenance.")
        for text in prepared.warnings:
            self.warn(text)

    @contextmanager
    def progress(self) -> Iterator[Progress]:
        if self._quiet or not sys.stderr.isatty():
            yield lambda label, done, total: None
            return
        from rich import progress
        from rich.console import Console
        from rich.table import Column

        label_column = Column(max_width=40, no_wrap=True)
        bar = progress.Progress(
            progress.TextColumn("{task.description}", markup=False, table_column=label_column),
            progress.BarColumn(bar_width=None),
            progress.TaskProgressColumn(),
            progress.TimeRemainingColumn(),
            console=Console(stderr=True),
            transient=True,
            redirect_stdout=False,
            refresh_per_second=5,
        )
        task = bar.add_task("", total=None)

        def show(label: str, done: int, total: int) -> None:
            if done == 0:
                bar.reset(task)
            bar.update(task, description=printable(label), completed=done, total=total or None)

        self._bar = bar
        try:
            with bar:
                yield show
        finally:
            self._bar = None

    def table(self, titles: Sequence[str], rows: Sequence[Sequence[str]]) -> None:
        self.note("\n" + lay_out(titles, rows, width()) + "\n")

    def channel_warnings(self, outcomes: Sequence[ChannelOutcome]) -> None:
        for line in warning_lines(outcomes):
            self.warn(line)

    def closing(self, run: Finished) -> None:
        good = [outcome for outcome in run.channels if not outcome.status]
        titles = list(dict.fromkeys(title for outcome in good for title in outcome.headline))
        if titles and len(run.channels) <= MOST_ROWS:
            self.table(*headline_table(run))
        elif titles:
            together = {"All": run.headline} if run.headline else {}
            rows = [
                [t, *_spread(t, good), *(cells.get(t, "-") for cells in together.values())] for t in titles
            ]
            self.table([f"{len(good)} good channels", "Lowest", "Median", "Highest", *together], rows)
        self.channel_warnings(run.channels)
        for line in failure_lines(run.channels):
            self.warn(line, "failed")
        for text in run.warnings:
            self.warn(text)
        files = " and ".join(str(path) for path in (run.output, run.report) if path) or "no file"
        failed = len(run.channels) - len(good)
        self.note(
            f"Wrote {files}{' from simulated data' * run.simulated}."
            + (f" {failed} of {len(run.channels)} channels failed." if failed else "")
        )


def headline_table(run: Finished) -> tuple[list[str], list[list[str]]]:
    """The titles, a row for each channel, and one for all together if any result adds up."""
    titles = list(dict.fromkeys(title for outcome in run.channels for title in outcome.headline))
    rows = [
        [f"{o.number}{' (failed)' * bool(o.status)}", *(o.headline.get(title, "-") for title in titles)]
        for o in run.channels
    ]
    if run.headline:
        rows.append(["all", *(run.headline.get(title, "-") for title in titles)])
    return ["Channel", *titles], rows


def warning_lines(outcomes: Sequence[ChannelOutcome]) -> list[str]:
    return _by_channel(
        [(o.number, f"{m.step}: {m.text}") for o in outcomes for m in o.messages if m.is_warning]
    )


def failure_lines(outcomes: Sequence[ChannelOutcome]) -> list[str]:
    return _by_channel([(outcome.number, outcome.reason) for outcome in outcomes if outcome.status])


def _by_channel(said: Sequence[tuple[int, str]]) -> list[str]:
    """One line for each text. When there are many, those that differ only in their figures share a line."""
    is_crowded = len({text for _, text in said}) > _MOST_MESSAGES
    groups: dict[str, dict[int, str]] = {}
    for number, text in said:
        groups.setdefault(_NUMBER.sub("#", text) if is_crowded else text, {}).setdefault(number, text)
    lines = []
    for texts in groups.values():
        first, text = next(iter(texts.items()))
        example = f" (figures of channel {first})" if len(set(texts.values())) > 1 else ""
        lines.append(f"channel{'s' * (len(texts) > 1)} {some_numbers(texts)}{example}: {text}")
    more = len(lines) - _MOST_MESSAGES
    return lines[:_MOST_MESSAGES] + [f"{more} more kinds; the provenance lists them all."] * (more > 0)


def _spread(title: str, outcomes: Iterable[ChannelOutcome]) -> list[str]:
    """The lowest, median and highest cell of a column, among the cells in its commonest unit."""
    cells = [(outcome.headline[title], outcome.number) for outcome in outcomes if title in outcome.headline]
    unit = Counter(_NUMBER.sub("#", cell) for cell, _ in cells).most_common(1)[0][0]
    ranked = sorted(
        (float(match[0].replace(",", "")), number, cell)
        for cell, number in cells
        if _NUMBER.sub("#", cell) == unit and (match := _NUMBER.search(cell))
    )
    if not ranked:
        return ["-", unit, "-"]
    lowest, highest = (f"{cell} (ch {number})" for _, number, cell in (ranked[0], ranked[-1]))
    share = f" (of {len(ranked)})" if len(ranked) < len(cells) else ""
    return [lowest, ranked[(len(ranked) - 1) // 2][2] + share, highest]


def width() -> int:
    """In a pipe a row stays on one line, for grep."""
    return shutil.get_terminal_size().columns if sys.stdout.isatty() else sys.maxsize


def lay_out(titles: Sequence[str], rows: Sequence[Sequence[str]], width: int) -> str:
    """A table in which no cell is cut: columns that do not fit go on below, with the first repeated."""
    columns = []
    for index, (title, *cells) in enumerate(zip(titles, *rows, strict=True)):
        cells = [printable(str(cell)) for cell in cells]
        size = max(map(len, [*cells, *title.split(), title[: max(len(title) // 2 + 1, _UNWRAPPED_TITLE)]]))
        heading = textwrap.wrap(title, size)
        align = str.rjust if index else str.ljust
        columns.append([align(text, size) for text in [*heading, "-" * size, *cells]])
    blocks = [[columns[0]]]
    for column in columns[1:]:
        used = sum(len(placed[0]) + len(_GUTTER) for placed in blocks[-1])
        if len(blocks[-1]) > 1 and used + len(column[0]) > width:
            blocks.append([columns[0]])
        blocks[-1].append(column)
    return "\n\n".join(map(_join, blocks))


def _join(columns: Sequence[Sequence[str]]) -> str:
    # From the bottom up, since headings differ in height.
    lines = [
        _GUTTER.join(cell.ljust(len(column[0])) for cell, column in zip(cells, columns, strict=True)).rstrip()
        for cells in zip_longest(*map(reversed, columns), fillvalue="")
    ]
    return "\n".join(reversed(lines))

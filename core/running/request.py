"""What is asked of a run, and what it gives back."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from chainrun.core.config.registry import installed
from chainrun.core.model.outcome import ChannelOutcome
from chainrun.core.running.safe_output import beside

# The exit status; 1 and 2 are those of errors.
SOME_CHANNELS_FAILED = 3


@dataclass(frozen=True)
class Finished:
    """How a run went."""

    output: Path | None
    """None for a run in memory."""
    report: Path | None
    """None if no report was written."""
    channels: Sequence[ChannelOutcome]
    simulated: bool
    warnings: Sequence[str]
    """Those about the run as a whole. A channel's own are among its `messages`."""
    headline: Mapping[str, str] = field(default_factory=dict, kw_only=True)
    """The closing table's cells for all channels together, by column title."""

    @property
    def exit_status(self) -> int:
        """0, or 3 if some channels failed."""
        return SOME_CHANNELS_FAILED if any(channel.status for channel in self.channels) else 0


@dataclass(frozen=True)
class Request:
    """Where and how to run. None of this changes a result."""

    output: Path
    jobs: int = 1
    client: Any = None
    force: bool = False
    resume: bool = False
    report: bool = True

    @property
    def work(self) -> Path:
        return beside(self.output, ".work")

    @property
    def page(self) -> Path:
        is_root = self.output.suffix.lower() == ".root"
        return self.output.with_suffix(".html") if is_root else beside(self.output, ".html")

    @property
    def writes_report(self) -> bool:
        return self.report and bool(installed().hook.chainrun_report.get_hookimpls())

"""A chain with every name resolved and every option checked."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Literal

from chainrun.core.model.options import Length
from chainrun.core.model.processor import Processor

Window = Length | Literal["auto"]
Modules = Mapping[int, Mapping[str, int]]
"""The channels of each module by role, under the number of its first. All have the same roles."""

KEYS = (
    "description",
    "window",
    "chunk_samples",
    "plugins",
    "inputs",
    "modules",
    "processors",
    "channels",
    "write",
    "report",
)
# Each chunk costs some milliseconds to begin. Past 32 MB, an array's memory must be cleared anew each time.
DEFAULT_CHUNK_SAMPLES = 7 * 2**20
# A shorter window has no spectrum to speak of; the FFT blocks of a longer one outgrow a chunk.
WINDOW_LIMITS = (16, 2**20)


@dataclass(frozen=True)
class Step:
    """One entry under `processors:`."""

    name: str
    processor: Processor
    place: str = ""
    """Where it was written, for messages: `chain.yaml, line 12`."""
    overrides: Mapping[int, Processor] = field(default_factory=dict)
    option_places: Mapping[int | None, Mapping[str, str]] = field(default_factory=dict)
    """Where each option was written: by channel for those with overrides, and under None for the others."""

    def on(self, channel: int) -> Processor:
        return self.overrides.get(channel, self.processor)


@dataclass(frozen=True)
class Chain:
    """The part of a chain file that says what to compute."""

    steps: tuple[Step, ...]
    name: str = "chain"
    window: Window | None = None
    window_overrides: Mapping[int, Window] = field(default_factory=dict)
    chunk_samples: int = DEFAULT_CHUNK_SAMPLES
    write: tuple[str, ...] | None = None
    """The tables to write. By default, `events` and `vetoes` where the chain has them."""
    modules: Modules = field(default_factory=dict)
    window_places: Mapping[int | None, str] = field(default_factory=dict)
    """Where each window was written: by channel for an override, and under None for the chain's own."""

    @property
    def roles(self) -> list[str]:
        return list(next(iter(self.modules.values()), ()))

    def member(self, channel: int, role: str) -> int:
        """The channel with this role in the module of `channel`. An empty role stands for `channel`."""
        return self.modules[channel][role] if role else channel

    def window_on(self, channel: int) -> Window | None:
        return self.window_overrides.get(channel, self.window)

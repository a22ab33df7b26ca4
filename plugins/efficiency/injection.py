"""Adds average pulses to a copy of the stream, and sees what the chain makes of them."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial

import numpy as np

from chainrun.core import Array, Channel, Probe, Span, Table
from chainrun.plugins.dsp.intervals import covered, largest_within, total_length, union
from chainrun.plugins.dsp.sampling import Sampling
from chainrun.plugins.efficiency.injection_site import Site
from chainrun.plugins.pulse.average_pulser import PulseShape
from chainrun.plugins.quality.reasons import VetoReason

MOST_SAMPLES = 2**26
"""The default limit on the samples that are filtered again, for one channel."""

# Longer than a pulse, its tail and the kernel, so that injected pulses do not touch.
_SPACING_WINDOWS = 3
# Keeps them out of step with a heater or a line.
_JITTER_WINDOWS = 0.5
# Over a hundred pulses in each span, so that little is filtered only for its margins.
_SAMPLING = Sampling(span=(384, 2**20), least_span_windows=2 * _SPACING_WINDOWS)
# What a span costs besides its samples, so that short records cannot make the work endless.
_SAMPLES_A_READ = 2**16
# What a span costs that has no place for a pulse.
_SAMPLES_A_SKIP = 2**10
# A record takes one pulse and a whole run of the steps. So many reads take seconds; a `max_samples` over the
# default allows more in proportion.
_MOST_READS = 256
# With less of the run clear of the heater, too few pulses would be left to count.
_LEAST_CLEAR_SHARE = 0.1
# No event is kept in these. Adding a pulse could even hide their cause, such as a flat dropout.
_BLIND_REASONS = (
    VetoReason.EDGE,
    VetoReason.NOT_FINITE,
    VetoReason.DROPOUT,
    VetoReason.JUMP,
    VetoReason.WRAPPED,
    VetoReason.SILENT,
    VetoReason.REPEATED,
)


@dataclass(frozen=True)
class Injector:
    """Injects pulses into one channel, and runs the steps that make `events` on the sum."""

    events: Probe[Table]
    pulse: PulseShape
    vetoes: Table | None
    """Those of the run as it was recorded."""
    near: int
    """How far from a pulse an event counts as its own."""
    random: np.random.Generator
    most_samples: int
    site: Site
    may_be_own: Callable[[Table], Array] | None = None
    """Which events can be those of injected pulses. By default, all."""
    loud_noise: Table | None = None
    """That of the run as it was recorded. So many pulses would hide much of the noise from `NoiseMonitor`."""

    def inject(self, amplitudes: Array) -> tuple[Table, Table]:
        """Injects `amplitudes` in turn, until they or `most_samples` are used up.

        Returns the pulses (`sample`, `amplitude`, `tried`), and the largest event near each pulse that has
        one, with that pulse's row as the column `pulse`. Pulses that fall where none can be found are not
        tried: they come on top of `amplitudes`, and cost no work.
        """
        add = self.site.adder(self.pulse, self.events.channel)
        held = {} if self.loud_noise is None else {"loud_noise": self.loud_noise}
        starts, stops = self._blind_intervals()
        none = self.events.read(next(self.events.spans(1))).where(slice(0))
        found = [none.with_columns(pulse=np.empty(0, np.int64))]
        tried = [np.empty(0, np.int64)]
        done = spent = 0
        most_reads = _MOST_READS * max(self.most_samples / MOST_SAMPLES, 1)
        for span, positions in self._places():
            if done == len(amplitudes) or spent >= self.most_samples or len(tried) > most_reads:
                break
            samples = np.rint(positions).astype(np.int64)
            is_blind = np.searchsorted(starts, samples, "right") > np.searchsorted(stops, samples, "right")
            chosen = np.flatnonzero(~is_blind)[: len(amplitudes) - done]
            spent += span.stop - span.start + _SAMPLES_A_READ if len(chosen) else _SAMPLES_A_SKIP
            if len(chosen):
                edit = partial(add, positions[chosen], amplitudes[done : done + len(chosen)])
                rows = self.events.edited(edit, self.site.seen_by, held).read(
                    span.widened(self.near, self.near)
                )
                rows = rows.where(self.may_be_own(rows)) if self.may_be_own else rows
                hits = largest_within(
                    samples[chosen], rows["sample"], rows["amplitude"], self.near, self.near
                )
                found.append(rows.where(hits[hits >= 0]).with_columns(pulse=done + np.flatnonzero(hits >= 0)))
                tried.append(samples[chosen])
                done += len(chosen)
        every = np.concatenate([*tried, self._blind_times(starts, stops, done)])
        sizes = np.append(amplitudes[:done], np.resize(amplitudes, len(every) - done))
        return Table(sample=every, amplitude=sizes, tried=np.arange(len(every)) < done), Table.concat(found)

    def _blind_intervals(self) -> tuple[Array, Array]:
        if self.vetoes is None:
            return np.empty(0, np.int64), np.empty(0, np.int64)
        rows = self.vetoes.where(np.isin(self.vetoes["reason"], _BLIND_REASONS))
        return union(rows["start"], rows["stop"])

    def _blind_times(self, starts: Array, stops: Array, tried: int) -> Array:
        """Times in the blind intervals, in their share of the whole run, which a few spans would miss."""
        ends = np.cumsum(stops - starts)
        dead = int(ends[-1]) if len(ends) else 0
        count = round(tried * dead / max(self.events.channel.recorded_samples - dead, 1))
        offsets = self.random.integers(max(dead, 1), size=count)
        which = np.searchsorted(ends, offsets, side="right")
        return np.asarray(stops[which] - (ends[which] - offsets))

    def _places(self) -> Iterator[tuple[Span, Array]]:
        """Times that are uniform over the recording, and too far apart for the pulses to affect each other.

        It never ends: a short input is gone through again and again, with new times.
        """
        window = self.pulse.window
        spacing = _SPACING_WINDOWS * window
        while True:
            for span in _SAMPLING.spans(self.events, window):
                size = span.stop - span.start
                slots = np.arange(-2, size // spacing + 1) + self.random.random()
                offsets = spacing * slots + _JITTER_WINDOWS * window * self.random.random(len(slots))
                yield span, span.start - 0.5 + offsets[(offsets >= 0) & (offsets < size)]


def clear_of_heater(samples: Array, heater: Table | None, channel: Channel, window: int) -> Array:
    """Which samples no heater pulse disturbs. All count as clear if the heater leaves no room."""
    flags = np.empty(0, np.int64) if heater is None else heater["sample"]
    starts, stops = flags - window // 2, flags + window
    if total_length(starts, stops) > (1 - _LEAST_CLEAR_SHARE) * channel.recorded_samples:
        return np.ones(len(samples), bool)
    return np.asarray(~covered(samples, starts, stops))


def generator(seed: int, channel: Channel) -> np.random.Generator:
    return np.random.default_rng([seed, channel.number % 2**32])

"""Chooses the window for `window: auto`."""

import numpy as np
from pydantic import Field

from chainrun.core import Channel, ChannelError, Probe, Processor, Status, Stream, makes_result
from chainrun.plugins.pulse.averaging import average_pulse
from chainrun.plugins.pulse.candidates import large, typical
from chainrun.plugins.pulse.search import cut_trace, search

# The search sees pulses over a range of 4 in length.
_TRIAL_WINDOWS = (128, 512, 2048, 8192, 32768, 131072)
# A quick look, and a longer one if that finds nothing.
_SAMPLES_SEARCHED = (2**21, 2**24)
# Only the length of the pulse is needed, and that roughly.
_ENOUGH_PULSES = 40
# One or two may be freaks.
_FEWEST_PULSES = 3
# A shorter one has too few bins to tell lines from the noise round them.
_SHORTEST_WINDOW = 256
# However noisy the average, the pulse is followed down to this share of its height.
_MOST_RIPPLE = 0.2


class AutoWindow(Processor):
    """Sets the window from how long the pulses last, within what the records allow.

    A chain with `window: auto` gets this step without listing it.
    """

    input: str = "calibration"
    """The input to take pulses from."""
    decay_level: float = Field(0.05, gt=0, lt=1)
    """A pulse lasts until it has fallen to this share of its height."""
    durations: float = Field(4.0, ge=1)
    """The window, in units of how long a pulse lasts."""

    @makes_result("window", needs={"stream": "stream@{input}"})
    def choose(self, channel: Channel, stream: Probe[Stream]) -> int:
        duration, lead = self._measure(stream)
        window = max(round(self.durations * duration), _SHORTEST_WINDOW)
        reason = f"a pulse lasts {duration} samples"
        record = _usual_segment(stream.channel)
        if window > record:
            window, reason = record, f"the records of '{stream.channel.input}' are that long"
        # The filter needs half a window to each side, and the noise a whole one before a record's pulse.
        searched = _usual_segment(channel)
        room = int(0.9 * min(lead, searched / 2)) if searched == record else searched // 3
        if searched < 4 * window and window > room:
            window, reason = max(room, 16), f"the records of '{channel.input}' leave no room for more"
        window += window % 2
        channel.note(f"Chose a window of {window} samples ({window / channel.rate_hz:.4g} s), as {reason}.")
        return window

    def _measure(self, stream: Probe[Stream]) -> tuple[int, int]:
        """How long a pulse lasts, and how many samples its segment usually has before it."""
        longest = stream.channel.longest_segment
        trials = [window for window in _TRIAL_WINDOWS if window < longest / 2] + [min(longest, 2**19)]
        for samples in _SAMPLES_SEARCHED:
            scores = {window: _signal_found(stream, window, samples) for window in trials}
            if best := max(scores.values()):
                # The first that sees nearly all of the signal: longer ones only add pile-up.
                shortest = next(window for window in trials if scores[window] >= 0.7 * best)
                for window in [window for window in trials if window >= shortest and scores[window]]:
                    duration, lead = self._duration(stream, window, samples)
                    if duration <= window / 2:  # else the trial was too short to see the whole tail
                        break
                return duration, lead
        raise ChannelError(
            f"found no pulses in '{stream.channel.input}' to choose a window from. Give a calibration input "
            "with pulses, or set `window`",
            Status.TOO_FEW_PULSES,
        )

    def _duration(self, stream: Probe[Stream], window: int, samples: int) -> tuple[int, int]:
        found = []
        for span, part, candidates in search(stream, window, -(-samples // window)):
            found += [
                (c, cut_trace(part, c, window), part.start + c.peak - span.segment_start) for c in candidates
            ]
            found = sorted(found, key=lambda pulse: pulse[0].rank)[:_ENOUGH_PULSES]
        found = [found[i] for i in np.flatnonzero(typical([pulse[0] for pulse in found]))]
        heights = np.array([pulse[0].height for pulse in found])
        traces = (np.array([pulse[1] for pulse in found]) * heights[:, None])[large(heights, _FEWEST_PULSES)]
        shape, _ = average_pulse(traces, window)
        # Noise that is left in the average, as its far end shows it, must not pass for a tail.
        ripple = min(1.5 * np.abs(shape[-window:]).max(), _MOST_RIPPLE)
        visible = np.flatnonzero(np.abs(shape) > max(self.decay_level, ripple))
        return int(np.ptp(visible)) + 1, int(np.median([pulse[2] for pulse in found]))


def _signal_found(stream: Probe[Stream], window: int, samples: int) -> float:
    found = [c for _, _, candidates in search(stream, window, -(-samples // window)) for c in candidates]
    weights = np.array([candidate.weight for candidate in found])[typical(found)] if found else np.empty(0)
    if len(weights) < _FEWEST_PULSES:
        return 0.0
    return float(np.minimum(weights, np.sort(weights)[-_FEWEST_PULSES]).sum())


def _usual_segment(channel: Channel) -> int:
    """The length of the segment that the median sample lies in."""
    lengths = np.sort(np.ptp(channel.segments, axis=1))
    return int(lengths[np.searchsorted(np.cumsum(lengths), lengths.sum() / 2)])

"""Chooses the window for `window: auto`."""

import math
from typing import ClassVar

import numpy as np
from pydantic import Field

from chainrun.core import Channel, ChannelError, Probe, Processor, Status, Stream, makes_result
from chainrun.core.config.chain import WINDOW_LIMITS
from chainrun.plugins.dsp.averaging import mean_shape
from chainrun.plugins.filters.trials import Trial, try_window
from chainrun.plugins.noise.quiet_windows import Steadiness
from chainrun.plugins.pulse.average_pulser import PulseShape
from chainrun.plugins.pulse.candidates import large, stand_out, typical
from chainrun.plugins.pulse.faint import SHORTEST_DECAY, find_faint_pulses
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
# The decay times of the rough filters, which see a range of 4 each.
_ROUGH_DECAYS = [SHORTEST_DECAY * 4**step for step in range(8)]
# A window is lengthened only within segments this many times longer, since half of it is dead at each end.
_FEWEST_WINDOWS_A_SEGMENT = 16
# Trials scatter by a percent or two, so a longer window must leave less than this share of sigma.
_WORTH_LENGTHENING = 0.955
# Doubling the window must lower sigma by this share, and by this much more for each share of the quiet time
# that it costs.
_PRICE_OF_DOUBLING, _PRICE_OF_QUIET_TIME = 0.015, 0.05


class AutoWindow(Processor):
    """Sets the window from how long the pulses last, and lengthens it for as long as that lowers the noise.

    A chain with `window: auto` gets this step without listing it.
    """

    not_for_records: ClassVar[str] = "Each record is fitted whole, so there is no window to choose."

    input: str = "calibration"
    """The input to take pulses from."""
    decay_level: float = Field(0.05, gt=0, lt=1)
    """A pulse lasts until it has fallen to this share of its height."""
    durations: float = Field(4.0, ge=1)
    """The window, in units of how long a pulse lasts, before any lengthening."""
    lengthen: bool = True
    """Try longer windows on the noise of `data`. They pay where it has sharp lines."""

    @makes_result("window", needs={"stream": "stream@{input}", "data": "stream@data"})
    def choose(self, channel: Channel, stream: Probe[Stream], data: Probe[Stream]) -> int:
        duration, lead, pulse = self._measure(stream)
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
        longest = min(record, searched // _FEWEST_WINDOWS_A_SEGMENT, WINDOW_LIMITS[1])
        window = min(window, WINDOW_LIMITS[1])
        if (
            self.lengthen
            and 2 * window <= longest
            and len(tried := _trials(pulse, window, longest, data)) > 1
        ):
            first, best = tried[0], min(tried, key=_cost)
            if best.sigma < _WORTH_LENGTHENING * first.sigma:
                window, reason = best.window, _trade(first, best, duration)
        channel.note(f"Chose a window of {window} samples ({window / channel.rate_hz:.4g} s), as {reason}.")
        return window

    def _measure(self, stream: Probe[Stream]) -> tuple[int, int, PulseShape]:
        """How long a pulse lasts, how many samples its segment usually has before it, and its shape."""
        longest = stream.channel.longest_segment
        trials = [window for window in _TRIAL_WINDOWS if window < longest / 2] + [min(longest, 2**19)]
        plain, is_clear = None, False
        for samples in _SAMPLES_SEARCHED:
            scores = {window: _signal_found(stream, window, samples) for window in trials}
            if best := max(scores.values()):
                # The first that sees nearly all of the signal: longer ones only add pile-up.
                shortest = next(window for window in trials if scores[window] >= 0.7 * best)
                for window in [window for window in trials if window >= shortest and scores[window]]:
                    plain, is_clear = self._plain_average(stream, window, samples)
                    if plain[0] <= window / 2:  # else the trial was too short to see the whole tail
                        break
            if (
                not is_clear
                and samples == _SAMPLES_SEARCHED[0]
                and (faint := find_faint_pulses(stream, None, _ROUGH_DECAYS))
            ):
                duration = faint.duration(self.decay_level)
                window = max(4 * duration, _SHORTEST_WINDOW)
                return (
                    duration,
                    longest,
                    PulseShape(faint.shape(window), faint.polarity, window, stream.channel.rate_hz),
                )
            if plain:
                return plain
        raise ChannelError(
            f"found no pulses in '{stream.channel.input}' to choose a window from. Give a calibration input "
            "with pulses, or set `window`",
            Status.TOO_FEW_PULSES,
        )

    def _plain_average(
        self, stream: Probe[Stream], window: int, samples: int
    ) -> tuple[tuple[int, int, PulseShape], bool]:
        """What `_measure` returns, by one trial window; and whether its pulses are far over the raw noise."""
        found = []
        for span, part, candidates in search(stream, window, -(-samples // window)):
            found += [
                (c, cut_trace(part, c, window), part.start + c.peak - span.segment_start) for c in candidates
            ]
            found = sorted(found, key=lambda pulse: pulse[0].rank)[:_ENOUGH_PULSES]
        found = [found[i] for i in np.flatnonzero(typical([pulse[0] for pulse in found]))]
        heights = np.array([pulse[0].height for pulse in found])
        traces = (np.array([pulse[1] for pulse in found]) * heights[:, None])[large(heights, _FEWEST_PULSES)]
        shape, _ = mean_shape(traces, window)
        # Noise that is left in the average, as its far end shows it, must not pass for a tail.
        ripple = min(1.5 * np.abs(shape[-window:]).max(), _MOST_RIPPLE)
        visible = np.flatnonzero(np.abs(shape) > max(self.decay_level, ripple))
        pulse = PulseShape(shape, found[0][0].sign, window, stream.channel.rate_hz)
        lead = int(np.median([pulse[2] for pulse in found]))
        return (int(np.ptp(visible)) + 1, lead, pulse), stand_out([each[0] for each in found], _FEWEST_PULSES)


def _cost(trial: Trial) -> float:
    doublings = math.log2(trial.window)
    return math.log(trial.sigma) + _PRICE_OF_DOUBLING * doublings - _PRICE_OF_QUIET_TIME * trial.quiet_share


def _trials(pulse: PulseShape, window: int, longest: int, data: Probe[Stream]) -> list[Trial]:
    """Doubles the window until two in a row have not paid, or too little of the run is quiet for it."""
    steadiness, tried = Steadiness.of(data, None, window), list[Trial]()
    while window <= longest and (trial := try_window(pulse, window, data, steadiness)):
        tried.append(trial)
        if min(tried, key=_cost) in tried[:-2]:
            break
        window *= 2
    return tried


def _trade(first: Trial, best: Trial, duration: int) -> str:
    return (
        f"that lowers the filtered noise by {1 - best.sigma / first.sigma:.0%} against the {first.window} "
        f"that a pulse of {duration} samples needs. In return large pulses veto for longer: "
        f"{best.quiet_share:.0%} of such windows are free of pulses, against {first.quiet_share:.0%}"
    )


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

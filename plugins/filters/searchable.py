"""Stops a chain for streams on triggered records for which its numbers would be wrong."""

from itertools import islice

import numpy as np

from chainrun.core import Array, ChannelError, Probe, Stream
from chainrun.plugins.detector.template import rise_points
from chainrun.plugins.noise.noise_averager import NoiseSpectrum
from chainrun.plugins.pulse.outline import FEWEST_PULSES, common_pulse

# Longer segments lose little at their ends, and have room for the noise.
_RECORD_WINDOWS = 16
# Enough to show what most of them are like.
_MOST_READ, _MOST_SAMPLES = 100, 2**22
# With less of a record searched, a pulse at a random place is all but lost.
_LEAST_SEARCHED = 0.05
# Windows hold pulses if this share of them follow one, where half of those of noise do, by this many sigmas.
_FOLLOWING_SHARE, _TAIL_SIGMAS = 0.85, 2.0
# A window is compared in so few blocks that the noise left in the common pulse does not count.
_BLOCKS = 8


def refuse_unsearchable_records(stream: Probe[Stream], noise: NoiseSpectrum, shift: int) -> None:
    """`shift` is that of the filter: the samples from the middle of the rise to the filtered peak."""
    channel, window = stream.channel, noise.window
    lengths = np.sort(np.ptp(channel.segments, axis=1))
    length = int(lengths[len(lengths) // 2])
    if len(lengths) < FEWEST_PULSES or lengths[-1] >= _RECORD_WINDOWS * window:
        return
    spans = (span for span in stream.spans(length) if span.stop - span.segment_start == length)
    count = min(_MOST_READ, max(_MOST_SAMPLES // length, FEWEST_PULSES))
    found = common_pulse(np.array([stream.read(span).samples for span in islice(spans, count)]))
    first, last = (window + 1) // 2, length - (window + 1) // 2 - max(shift, 0)
    blind = f"a window of {window} leaves {max(last - first, 0)} of their {length} samples to search"
    if found and not first <= (middle := rise_points(found[1])[1]) < last:
        problem = f"{blind}, and the pulse at sample {middle:.0f} is not among them"
    elif not found and last - first < _LEAST_SEARCHED * length:
        problem = blind
    elif found and noise.input == channel.input and _holds_pulses(noise, stream, *found):
        problem = "the windows that it took for noise hold their pulses or tails"
    else:
        return
    raise ChannelError(
        f"'{channel.input}' holds triggered records that the method for streams cannot search: {problem}. "
        "Use chains/records.yaml, which fits each record whole"
    )


def _holds_pulses(noise: NoiseSpectrum, stream: Probe[Stream], polarity: int, shape: Array) -> bool:
    """Whether the noise's windows follow the common pulse, as it runs at their place in the record."""
    block = max(noise.window // (4 if noise.is_from_pieces else 1) // _BLOCKS, 1)
    shape = np.where(np.arange(len(shape)) < rise_points(shape)[0], 0, shape)
    firsts, heights = stream.channel.segments[:, 0], []
    for start in noise.quiet_starts[:: len(noise.quiet_starts) // _MOST_READ + 1].tolist():
        samples = stream.around(start, 0, _BLOCKS * block - 1).samples.astype(float)
        offset = start - firsts[np.searchsorted(firsts, start, side="right") - 1]
        part = shape.take(offset + np.arange(len(samples)), mode="clip").reshape(_BLOCKS, -1).mean(axis=1)
        part = np.repeat(part - part.mean(), block)
        # In units of what white noise would give.
        heights.append(polarity * part @ samples / (np.linalg.norm(part) * samples.std() or np.inf))
    following = np.count_nonzero(np.greater(heights, 0))
    return bool(np.mean(heights) > _TAIL_SIGMAS and following > _FOLLOWING_SHARE * np.count_nonzero(heights))

"""Finds large, isolated pulses in a raw stream, knowing neither their shape nor their sign."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from chainrun.core import Array
from chainrun.plugins.dsp.intervals import is_largest_within
from chainrun.plugins.dsp.robust import weighted_median

# In samples over half of the height. Narrower excursions are mostly electronic.
GLITCH_WIDTH = 3

# With this many wide candidates, narrow ones get no vote, however many they are.
_ENOUGH_WIDE = 10
# A block is about as long as a pulse's top.
_BLOCKS_A_WINDOW = 16
# In the RMS of the raw noise, which does not go this far by itself.
_SIGNIFICANCE = 7.0
# In the same. The noise or a line moves the peak of a smaller pulse, and stays in a plain average of them.
_PLAIN_SIGMAS = 30.0


@dataclass(frozen=True)
class Candidate:
    """An excursion that rises from a level baseline and falls again."""

    peak: int
    sign: int
    height: float
    width: int
    """Samples above half of the height."""
    rise: int
    """Samples from half of the height to the peak."""
    noise: float = 0.0
    """The RMS of the raw noise round it."""
    end: int = 2**62
    """Where the next candidate begins."""

    @property
    def is_narrow(self) -> bool:
        """Whether it is as narrow as a glitch."""
        return self.width < GLITCH_WIDTH

    @property
    def rank(self) -> tuple[bool, float]:
        """Sorts the likeliest pulses first."""
        return self.is_narrow, -self.weight

    @property
    def weight(self) -> float:
        """In proportion to its signal to noise ratio in white noise, so that narrow spikes count little."""
        return float(self.height * np.sqrt(self.width))


def find_candidates(samples: Array, window: int) -> Iterator[Candidate]:
    """The pulses that are the largest within half a window. `samples` may be one short record."""
    block = max(window // _BLOCKS_A_WINDOW, 2)
    blocks = samples[: len(samples) // block * block].reshape(-1, block)
    finite = np.asarray(np.isfinite(blocks).all(axis=1))
    if finite.sum() < 4:
        return
    blocks = np.where(finite[:, None], blocks, np.nan) - float(blocks[finite.argmax(), 0])
    floor = _SIGNIFICANCE * _quiet_rms(blocks)
    means = blocks.mean(axis=1)
    earlier = means.take(np.arange(len(means)) - _BLOCKS_A_WINDOW // 4, mode="clip")
    up, down = blocks.max(axis=1) - earlier, earlier - blocks.min(axis=1)
    over = np.flatnonzero(np.maximum(up, down) > floor)
    over = over[is_largest_within(over, np.maximum(up, down)[over], _BLOCKS_A_WINDOW // 2)]
    values = blocks.ravel()
    for index in over.tolist():
        sign = 1 if up[index] > down[index] else -1
        # The next blocks too: on a slow rise, the largest climb comes before the peak.
        near = sign * values[index * block : (index + 3) * block]
        candidate = _measure(values, index * block + int(np.nanargmax(near)), sign, window)
        if candidate and candidate.height > floor:
            yield replace(candidate, noise=floor / _SIGNIFICANCE)


def _quiet_rms(blocks: Array) -> float:
    group = min(_BLOCKS_A_WINDOW // 4, len(blocks) // 4)
    spreads = blocks[: len(blocks) // group * group].reshape(-1, group * blocks.shape[1]).std(axis=1)
    spreads = spreads[spreads > 0]
    return float(np.quantile(spreads, 0.25, method="lower")) if len(spreads) else 0.0


def _measure(values: Array, peak: int, sign: int, window: int) -> Candidate | None:
    first = max(peak - window // 2, 0)
    trace = sign * values[first : peak + window // 2]
    top = peak - first
    if top < 8 or not np.isfinite(trace).all():
        return None
    lead = trace[: top // 2]
    trace = trace - lead.mean()
    height = float(trace[top])
    low = trace < height / 2
    if np.abs(trace).max() > height or not low[top:].any() or lead.std() > height / 6:
        return None
    rise, fall = int(low[top::-1].argmax()), int(low[top:].argmax())
    if 3 * rise > top:
        return None
    return Candidate(peak, sign, height, rise + fall - 1, rise)


def stand_out(candidates: Sequence[Candidate], count: int) -> bool:
    """Whether this many are far enough over the raw noise for a plain average to give their shape."""
    return sum(each.height > _PLAIN_SIGMAS * each.noise for each in candidates) >= count


def typical(candidates: Sequence[Candidate]) -> Array:
    """Which candidates have the sign, and roughly the width, of the pulses that carry the most signal."""
    weights = np.array([candidate.weight for candidate in candidates])
    signs = np.array([candidate.sign for candidate in candidates])
    widths = np.array([candidate.width for candidate in candidates])
    wide = widths >= GLITCH_WIDTH
    voters = wide if wide.sum() >= min(_ENOUGH_WIDE, len(wide) / 2) else np.ones(len(wide), bool)
    # No few freaks may outvote the rest.
    weights = voters * np.minimum(weights, np.sort(weights[voters])[-min(3, voters.sum())])
    same_sign = voters & (signs == (1 if weights @ signs >= 0 else -1))
    width = weighted_median(widths[same_sign], weights[same_sign])
    return np.asarray(same_sign & (widths >= width / 2.5) & (widths <= 2.5 * width))


def large(heights: Array, at_least: int) -> Array:
    """Which heights lie in the band that holds most of the signal, widened somewhat for `at_least`."""
    ordered = np.sort(heights)
    middle = weighted_median(heights, np.minimum(heights, ordered[-min(3, len(heights))]))
    ordered = ordered[ordered <= 1.5 * middle]
    lowest = np.clip(ordered[-min(at_least, len(ordered))], 0.05 * middle, 0.3 * middle)
    return np.asarray((heights >= lowest) & (heights <= 1.5 * middle))

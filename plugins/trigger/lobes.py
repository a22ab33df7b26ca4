"""Which peaks of the filtered stream are only the lobes of larger ones: section 4 of the paper.

A curve here is indexed by the lag from its parent's peak, from `-before` on, for a parent of unit height.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from chainrun.core import Array, Result, Stream
from chainrun.core.compiled.loops import compiled, readable
from chainrun.plugins.dsp.filter_design import filtered_shape
from chainrun.plugins.dsp.intervals import is_largest_within, largest_within, ragged_ranges, runs

# Of height over the threshold: more than any ADC spans.
OCTAVES = 32
# Regions are worked out once for each level of height, which is then within 4%.
_LEVELS_AN_OCTAVE = 8
# Under the threshold even for a pulse of 200,000 sigma.
_NEGLIGIBLE_LOBE = 2e-5
# Bounds the reach.
_LONGEST_TAIL_WINDOWS = 4
# The share of its envelope by which a real lobe may exceed that of the average pulse.
_LOBE_UNCERTAINTY = 0.3
# Of a peak's squared samples. A change of shape with energy leaves less, and a spike more.
_MISFIT_SHARE = 0.03
# Times the mean misfit of noise, which has few degrees of freedom in a core and so scatters widely.
_MISFIT_IN_NOISE = 3.0
# Looser, as little of a pulse is left once an offset and a slope are taken out.
_PEDESTAL_MISFIT_SHARE = 0.15
# A lobe that the envelope misses is at least this many times smaller than its parent.
_PARENT_HEIGHT_RATIO = 8.0
# Peaks closer than this part of the core, an eighth of a FWHM, are ripples on one peak.
_RIPPLES_A_CORE = 16


def envelope(curves: Array, width: int) -> Array:
    """The modulus with its zero crossings filled in, up to `width` samples wide. Outer edges do not move."""
    from scipy.ndimage import maximum_filter1d, minimum_filter1d

    size = width | 1
    return np.asarray(minimum_filter1d(maximum_filter1d(np.abs(curves), size), size))


def with_whole_tail(response: Array, window: int) -> Array:
    """A response that is still dying away at its end, carried on until it is negligible."""
    sound = response[: -(window // 2)]  # the last half window rests on samples that were not measured
    part = window // 4
    earlier, later = sound[-2 * part : -part].mean(), sound[-part:].mean()
    if (
        abs(later) < _NEGLIGIBLE_LOBE
        or not 0 < later / earlier < 1
        or np.any(sound[-2 * part :] * later <= 0)
    ):
        return response
    decay = part / np.log(earlier / later)
    length = int(
        np.clip(decay * np.log(abs(later) / _NEGLIGIBLE_LOBE), window // 2, _LONGEST_TAIL_WINDOWS * window)
    )
    return np.append(sound, later * np.exp(-(np.arange(length) + part / 2) / decay))


def disturbance_envelope(kernel: Array, fwhm: float, before: int, length: int) -> Array:
    """The largest lobes of a spike of any width up to the pulse's own, relative to its filtered height."""
    window = len(kernel)
    times = np.arange(2 * window + 1) - window
    largest = np.zeros(length)
    for width in np.geomspace(0.3, max(fwhm / 2, 0.5), 6):
        response = np.abs(filtered_shape(kernel, np.exp(-0.5 * (times / width) ** 2)))
        lags = np.arange(length) - before + int(response.argmax())
        largest = np.maximum(largest, response.take(lags, mode="clip") / response.max())
    return largest


def main_lobe(response: Array, peak: int) -> tuple[int, int]:
    """The [start, stop) over which the response falls away from its peak and stays above zero."""
    ends = []
    for side in (response[peak::-1], response[peak:]):
        turned = (side[1:] <= 0) | ((side[1:] > side[:-1]) & (side[1:] < side[0] / 2))
        ends.append(int(turned.argmax()) if turned.any() else len(side) - 1)
    return peak - ends[0], peak + ends[1] + 1


@dataclass(frozen=True)
class Parents:
    """Peaks that make lobes, in order."""

    positions: Array
    heights: Array
    misshapen: Array


@dataclass(frozen=True)
class Lobes(Result):
    """What a pulse does to the filtered stream round it."""

    response: Array
    """The filtered average pulse."""
    before: int
    envelopes: Array
    """Rows of the largest lobes to expect. The first follows from `response`; the others were measured."""
    row_of_octave: Array
    """Which row holds for a parent of 2**i to 2**(i + 1) thresholds."""
    disturbance: Array
    """The largest lobes to expect of a parent that is not shaped like a pulse."""
    alpha: float
    """The largest side lobe or trough of `response`."""
    core: int
    """How far to either side of a peak its shape is judged."""
    threshold: float
    sigma: float
    margin: float
    """Where lobes are over the threshold, how many times their height a peak must add to be kept."""

    @property
    def after(self) -> int:
        return len(self.response) - 1 - self.before

    @property
    def reach(self) -> int:
        """How far away a peak can change what `sift` and `regions` say."""
        return 3 * max(2 * self.before, self.after) + self.before + self.core

    def extents(self, heights: Array, level: float) -> tuple[Array, Array]:
        """How far before and after peaks of these heights their lobes can be over `level`."""
        curve = self.envelopes.max(axis=0)
        sides = curve[: self.before + 1], curve[self.before :][::-1]
        before, after = (len(s) - np.searchsorted(np.maximum.accumulate(s), level / heights) for s in sides)
        return before, after

    def sift(self, filtered: Stream, positions: Array, heights: Array) -> tuple[Array, Parents]:
        """Which peaks, of either sign and in order, stand clear of their neighbours' lobes.

        The plainly largest go first, and remove nearly all lobes. What is left is compared pair by pair.
        """
        sizes = np.abs(heights)
        # Noise puts thousands of maxima on one broad lobe, and the largest of each few stands for them.
        apart = np.flatnonzero(is_largest_within(positions, sizes, self.core // _RIPPLES_A_CORE))
        positions, heights, sizes = positions[apart], heights[apart], sizes[apart]
        largest = np.flatnonzero(is_largest_within(positions, sizes, self.before))
        misshapen = np.zeros(len(positions), bool)
        misshapen[largest] = self.is_misshapen(filtered, positions[largest], heights[largest])
        parents = Parents(positions[largest], sizes[largest], misshapen[largest])
        left = np.flatnonzero(sizes > self.threshold + self._raised(parents, positions, heights))
        others = np.setdiff1d(left, largest, assume_unique=True)
        misshapen[others] = self.is_misshapen(filtered, positions[others], heights[others])
        parents = Parents(positions[left], sizes[left], misshapen[left])
        left = left[sizes[left] > self.threshold + self._raised(parents, positions[left], heights[left])]
        parents = Parents(positions[left], sizes[left], misshapen[left])
        return apart[left[~self._unforeseen_lobes(filtered, parents, heights[left] > 0)]], parents

    def _unforeseen_lobes(self, filtered: Stream, peaks: Parents, positive: Array) -> Array:
        """Which peaks lie near a far larger one and are not a pulse, even on a sloping pedestal.

        They come from a pulse that the larger one hides, or from a tail unlike the average pulse's.
        """
        positions, heights = peaks.positions, peaks.heights
        inside = (positions >= filtered.start + self.core) & (positions + self.core < filtered.stop)
        suspects = np.flatnonzero(peaks.misshapen & positive & inside)
        largest = largest_within(positions[suspects], positions, heights, self.after, 2 * self.before)
        suspects = suspects[heights[largest] > _PARENT_HEIGHT_RATIO * heights[suspects]]
        basis, model = self._pedestal_free
        rows = filtered.windows(positions[suspects] - self.core, len(model)).astype(float)
        rest = np.einsum("nl,nl->n", rows, rows) - (np.einsum("nl,kl->nk", rows, basis) ** 2).sum(axis=1)
        fitted = np.einsum("nl,l->n", rows, model) / (model @ model)
        misfit = rest - fitted**2 * (model @ model)
        allowed = _PEDESTAL_MISFIT_SHARE * fitted**2 * (model @ model) + len(model) * self.sigma**2
        lobes = np.zeros(len(positions), bool)
        lobes[suspects] = (fitted < 0.6 * heights[suspects]) | (misfit > allowed)
        return lobes

    @cached_property
    def _pedestal_free(self) -> tuple[Array, Array]:
        """Orthonormal rows for an offset, a slope and a delay, and the core of the pulse without them."""
        model = self.response[self.before - self.core : self.before + self.core + 1]
        basis = np.linalg.qr(
            np.column_stack([np.ones(len(model)), np.arange(len(model)), np.gradient(model)])
        )[0].T
        return np.ascontiguousarray(basis), model - basis @ model @ basis

    def is_misshapen(self, filtered: Stream, positions: Array, heights: Array) -> Array:
        """Whether each peak differs from a pulse by more than noise, phase and energy can explain."""
        model = self.response[self.before - self.core : self.before + self.core + 1]
        inside = (positions >= filtered.start + self.core) & (positions + self.core < filtered.stop)
        inside &= heights > 0
        rows = filtered.windows(positions[inside] - self.core, len(model)) - heights[inside, None] * model
        slope = np.gradient(model)
        misfit = np.einsum("nl,nl->n", rows, rows) - np.einsum("nl,l->n", rows, slope) ** 2 / (slope @ slope)
        allowed = _MISFIT_SHARE * heights[inside] ** 2 * (model @ model)
        misshapen = np.ones(len(positions), bool)
        misshapen[inside] = misfit > allowed + _MISFIT_IN_NOISE * len(model) * self.sigma**2
        return misshapen

    def regions(self, parents: Parents) -> tuple[Array, Array, Array, Array]:
        """Where lobes or troughs are over the threshold: (parent, start, stop, is mostly trough).

        A parent's own position is left out, so a kept peak lies in a region only if that is another's.
        """
        levels = np.rint(_LEVELS_AN_OCTAVE * np.log2(parents.heights / self.threshold)).astype(int)
        keys, which = np.unique(2 * levels + parents.misshapen, return_inverse=True)
        tables = [self._regions_at(key // 2, key % 2 == 1) for key in keys.tolist()]
        counts = np.array([len(table) for table in tables], int)
        parent, row = ragged_ranges((np.cumsum(counts) - counts)[which], counts[which])
        starts, stops, is_trough = np.concatenate([np.empty((0, 3), int), *tables])[row].T
        return parent, parents.positions[parent] + starts, parents.positions[parent] + stops, is_trough == 1

    @cached_property
    def _known_regions(self) -> dict[tuple[int, bool], Array]:
        return {}

    def _regions_at(self, level: int, misshapen: bool) -> Array:
        if (level, misshapen) not in self._known_regions:
            height = 2 ** (level / _LEVELS_AN_OCTAVE)
            curve = self.envelopes[self.row_of_octave.take(level // _LEVELS_AN_OCTAVE, mode="clip")]
            over = height * (np.maximum(curve, self.disturbance) if misshapen else curve) > 1
            over &= misshapen or height * self.alpha > 1
            over[self.before] = False
            starts, stops = runs(over)
            side = self.response.copy()
            side[slice(*main_lobe(self.response, self.before))] = 0
            is_trough = [side[start:stop].sum() < 0 for start, stop in zip(starts, stops, strict=True)]
            table = np.column_stack([starts - self.before, stops - self.before, np.array(is_trough, int)])
            self._known_regions[level, misshapen] = table
        return self._known_regions[level, misshapen]

    def _raised(self, parents: Parents, positions: Array, heights: Array) -> Array:
        """How much of each peak's size the parents larger than it can account for."""
        raised = np.zeros(len(positions))
        rows = self.row_of_octave.take(np.log2(parents.heights / self.threshold).astype(int), mode="clip")
        sources = (
            readable(parents.positions),
            readable(parents.heights, float),
            readable(parents.misshapen),
            rows,
        )
        curves = readable(self.response, float), self._exact_envelopes, readable(self.disturbance, float)
        peaks = readable(positions), readable(heights, float)
        _add_lobes(*sources, *peaks, *curves, self.before, float(self.threshold), float(self.margin), raised)
        return raised

    @cached_property
    def _exact_envelopes(self) -> Array:
        return readable(self.envelopes, float)


@compiled
def _add_lobes(
    parents: Array,
    parent_heights: Array,
    misshapen: Array,
    rows: Array,
    positions: Array,
    heights: Array,
    response: Array,
    envelopes: Array,
    disturbance: Array,
    before: int,
    threshold: float,
    margin: float,
    raised: Array,
) -> None:
    first = 0
    for parent in range(len(parents)):
        height, start = parent_heights[parent], parents[parent] - before
        while first < len(positions) and positions[first] < start:
            first += 1
        for peak in range(first, len(positions)):
            lag, size = positions[peak] - start, abs(heights[peak])
            if lag >= len(response):
                break
            if height > size or (height == size and lag > before):
                bound = height * max(envelopes[rows[parent], lag], misshapen[parent] * disturbance[lag])
                expected = height * response[lag] * (1 if heights[peak] > 0 else -1)
                likely = max(bound if misshapen[parent] else expected, 0.0) + _LOBE_UNCERTAINTY * bound
                raised[peak] += margin * bound if bound > threshold else likely

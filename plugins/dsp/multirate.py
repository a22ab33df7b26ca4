"""Filtering at a fraction of the sample rate, for a kernel that passes nothing at high frequencies.

The stream is decimated through a B-spline, filtered, and left as the coefficients of a B-spline. The kernel
at the low rate undoes both splines' droop. Full-rate samples are worked out only where they are asked for.
"""

from functools import cache, cached_property

import numpy as np

from chainrun.core import Array, Stream
from chainrun.core.compiled.loops import readable
from chainrun.plugins.dsp.convolution import BlockConvolver, aligned_rows, batches, block_length
from chainrun.plugins.dsp.filter_design import filtered_shape
from chainrun.plugins.dsp.spectrum import bin_weights

# Of the B-spline. A lower one lets through aliases of strong lines.
ORDER = 8
# The decimations to try, best first. Under 4, the splines cost more than the FFTs save.
_FACTORS = (32, 24, 16, 12, 10, 8, 6, 5, 4)
# Where and how gently the pass band ends, as shares of the low rate's Nyquist frequency.
_BAND_EDGE, _EDGE_WIDTH = 0.86, 0.045
# How far that edge spreads the kernel to each side.
_RINGING_CELLS = 48
# The cells next to a peak reach at least this share of its height.
CELL_PEAK_SHARE = 0.8
# The RMS error allowed on noise, so that its largest stays under 0.01 sigma.
_NOISE_ERROR_SIGMAS = 0.0015
# The error allowed on a pulse, as a share of its height: about that of float32.
_PULSE_ERROR = 2e-7


@cache
def spline_weights(factor: int) -> Array:
    """The discrete B-spline as `ORDER` rows of `factor` weights. Each column sums to 1."""
    spline = np.ones(factor)
    for _ in range(ORDER - 1):
        spline = np.convolve(spline, np.ones(factor) / factor)
    return np.append(spline, np.zeros(ORDER - 1)).reshape(ORDER, factor)


@cache
def _padded_weights(factor: int) -> Array:
    return readable(np.pad(spline_weights(factor), ((0, 0), (0, -factor % ORDER))).astype(np.float32))


class SplineStream(Stream):
    """Sample `factor * cell + phase` is the sum over k of weights[k, phase] * coefficients[cell - k]."""

    def __init__(self, start: int, stop: int, factor: int, first_cell: int, coefficients: Array) -> None:
        self.start, self._stop = start, stop
        self.factor, self._first_cell, self._coefficients = factor, first_cell, readable(coefficients)

    def __len__(self) -> int:
        return self._stop - self.start

    @cached_property
    def samples(self) -> Array:
        values = self._cells(np.array([self.start // self.factor]), len(self) // self.factor + 2)[0]
        return np.asarray(values[self.start % self.factor :][: len(self)])

    def between(self, start: int, stop: int) -> Stream:
        return SplineStream(*self._overlap(start, stop), self.factor, self._first_cell, self._coefficients)

    def windows(self, starts: Array, length: int) -> Array:
        if len(starts) == 0:
            return np.empty((0, length), np.float32)
        self._check_inside(starts, length)
        cells, phases = np.divmod(starts, self.factor)
        values = self._cells(cells, (length - 2) // self.factor + 2)
        rows = np.lib.stride_tricks.sliding_window_view(values, length, axis=1)
        return np.asarray(rows[np.arange(len(starts)), phases])

    def peaks(self, threshold: float) -> tuple[Array, Array]:
        """A spline peaks only where its coefficients do, so samples are worked out only round those."""
        first = self.start // self.factor - ORDER
        held = self._coefficients[first - self._first_cell : self._stop // self.factor + 3 - self._first_cell]
        cells = Stream(first, held).peaks(CELL_PEAK_SHARE * threshold)[0]
        length = ORDER * self.factor
        # Laid end to end; a peak at a join is not one.
        found, heights = Stream(0, self._cells(cells, ORDER).ravel()).peaks(threshold)
        row, offset = np.divmod(found, length)
        positions = cells[row] * self.factor + offset
        keep = (offset > 0) & (offset < length - 1) & (positions > self.start) & (positions < self._stop - 1)
        positions, once = np.unique(positions[keep], return_index=True)
        return positions, heights[keep][once]

    def at_cells(self) -> Stream:
        """The first sample of each cell, numbered by cell."""
        from chainrun.plugins.dsp.spline_loops import first_samples

        first, stop = -(-self.start // self.factor), -(-self._stop // self.factor)
        held = self._coefficients[first - ORDER + 1 - self._first_cell : stop - self._first_cell]
        samples = np.empty(stop - first, np.float32)
        first_samples(held, readable(_padded_weights(self.factor)[::-1, 0]), samples)
        return Stream(first, samples)

    def _cells(self, firsts: Array, count: int) -> Array:
        """For each first cell, a row of the samples of `count` cells."""
        from chainrun.core.compiled.lanes import LANES
        from chainrun.plugins.dsp.spline_loops import restore

        rows = np.empty((len(firsts), count * self.factor + LANES), np.float32)
        restore(
            self._coefficients, _padded_weights(self.factor), self.factor, firsts - self._first_cell, rows
        )
        return rows[:, :-LANES]


class MultirateConvolver:
    """A `Convolver` whose FFTs run at 1 / `factor` of the sample rate."""

    def __init__(self, kernel: Array, factor: int) -> None:
        from scipy.fft import irfft, rfft
        from scipy.special import erfc

        from chainrun.plugins.dsp.circular import CircularKernel

        self.factor = factor
        self._half = -(-len(kernel) // (2 * factor)) + _RINGING_CELLS
        self._length = block_length(2 * self._half + 1)
        self._step = self._length - 2 * self._half
        fine, bins = self._length * factor, self._length // 2 + 1
        wanted = rfft(np.roll(np.append(kernel, np.zeros(fine - len(kernel))), -(len(kernel) // 2)))[:bins]
        droop = np.abs(rfft(spline_weights(factor).ravel(), fine)[:bins]) ** 2 / factor
        band = erfc((np.arange(bins) / (bins - 1) - _BAND_EDGE) / _EDGE_WIDTH) / 2
        coarse = np.roll(irfft(wanted * band / droop, self._length), self._half)[: 2 * self._half + 1]
        self._kernel = CircularKernel(coarse - coarse.mean(), self._length, np.dtype(np.float32))
        self._weights = readable(spline_weights(factor).astype(np.float32).ravel())
        margin = (self._length + 2 * ORDER + 4) * factor
        self.reach = (margin - self._half * factor, margin - self._half * factor)

    def apply(self, stream: Stream, start: int, stop: int) -> Stream:
        from chainrun.plugins.dsp.spline_loops import decimate

        factor, step, real = self.factor, self._step, np.dtype(np.float32)
        first, last = (start // factor - ORDER - 1) // step, (stop // factor + 3) // step + 1
        out, cells = np.empty((last - first, step), real), aligned_rows(1, self._length, real)
        starts = range(
            (first * step - self._half) * factor, (last * step - self._half) * factor, step * factor
        )
        for index, blocks in batches(stream, starts, (self._length + ORDER - 1) * factor, real):
            for row, block in enumerate(blocks, index):
                decimate(block, self._weights, cells[0])
                self._kernel.convolve(cells, out[row : row + 1])
        return SplineStream(start, stop, factor, first * step, out.ravel())


def safe_decimation(kernel: Array, shape: Array, noise: Array, filtered_noise: Array) -> int:
    """The most that the rate can be cut while noise and pulses come out as at the full rate, or 1.

    Each factor that the spectrum allows is tried on the average pulse and on noise of that spectrum.
    """
    window = len(kernel)
    power = bin_weights(window) * filtered_noise
    beyond = np.sqrt(np.cumsum(power[::-1])[::-1] / power.sum())
    phases = np.exp(2j * np.pi * np.random.default_rng(0).random(len(noise)))
    period = np.fft.irfft(np.append(0, np.sqrt(noise[1:]) * phases[1:]), window) * window
    hiss = Stream(0, np.tile(period, 4))
    pulse = Stream(0, np.concatenate([np.zeros(window), shape, np.full(window, shape[-1])]))
    for factor in _FACTORS:
        if (
            window < 8 * _RINGING_CELLS * factor
            or beyond[int(_BAND_EDGE * window / (2 * factor))] > _NOISE_ERROR_SIGMAS
        ):
            continue
        fast = MultirateConvolver(kernel, factor)
        exact = BlockConvolver(kernel, double=True).apply(hiss, window, 3 * window).samples
        noise_error = (fast.apply(hiss, window, 3 * window).samples - exact).std() / exact.std()
        exact = filtered_shape(kernel, shape)
        pulse_error = fast.apply(pulse, window - window // 2, window + len(shape)).samples - exact
        # The noise left in the average pulse adds the square term, which a real pulse does not have.
        if noise_error < _NOISE_ERROR_SIGMAS and np.abs(pulse_error).max() < _PULSE_ERROR + noise_error**2:
            return factor
    return 1


def decimated(stream: Stream, step: int) -> Stream:
    """The samples whose numbers are multiples of `step`, numbered by that multiple."""
    if isinstance(stream, SplineStream) and stream.factor == step:
        return stream.at_cells()
    first = -(-stream.start // step)
    return Stream(first, stream.samples[first * step - stream.start :: step])

"""The shapes of pulses, spikes and vibrations.

Each is a sum of exponentials, and stays one behind the Bessel filter. So a bolometer has one set of
poles, an event is a row of residues, and its samples are exact for any start time and sample rate.
"""

from functools import lru_cache

import numpy as np

from chainrun.core import Array
from chainrun.plugins.simulator.bolometer import Bolometer

DURATION_S = 20.0
"""By then the tail of a pulse that fills the ADC is under 0.01 counts."""

# The rise and the decay are each two exponentials, this much faster and slower than the nominal one.
# Moving weight between the two stretches the shape while the poles stay fixed.
_SPLIT = 0.25
# The decay time of each mode: a knock outlasts a pulse.
_RINGING_S = (0.9, 0.5)
_RISE, _DECAY, _TAIL, _MODES, _IMPULSE = slice(0, 2), slice(2, 4), 4, slice(5, 7), 7
# Events to sample in one product, within the processor's cache.
_BATCH = 16
# Fine on the rise of a pulse, and coarse on that of a knock.
_PEAK_SEARCH_S = np.concatenate([np.arange(0, 0.2, 0.001), np.arange(0.2, 1.0, 0.02)])

EXCITATIONS = _IMPULSE + 1
"""An event enters the filter as this many weights: one for each pole before the filter, and an impulse."""


def pulse_weights(detector: Bolometer, rise_stretch: Array, decay_stretch: Array) -> Array:
    """Thermal pulses whose rise and decay are longer than nominal by the given fractions."""

    def pair(stretch: Array) -> Array:
        return np.column_stack([_SPLIT - stretch, _SPLIT + stretch]) / (2 * _SPLIT)

    weights = np.zeros((len(rise_stretch), EXCITATIONS))
    weights[:, _RISE] = -pair(rise_stretch)
    weights[:, _DECAY] = (1 - detector.tail_share) * pair(decay_stretch)
    weights[:, _TAIL] = detector.tail_share
    return weights


def prompt_weights(detector: Bolometer, weights: Array) -> Array:
    """Return the prompt part of thermal pulses: all but the slow tail and the rise that leads to it."""
    prompt = np.zeros_like(weights)
    prompt[:, _RISE], prompt[:, _DECAY] = (1 - detector.tail_share) * weights[:, _RISE], weights[:, _DECAY]
    return prompt


def saturated(signal: Array, level: float, sharpness: float) -> Array:
    """Return x / (1 + |x / level|^n)^(1/n), for the signal x and the sharpness n."""
    # In logarithms, since the power would overflow for a sharp law.
    with np.errstate(divide="ignore"):
        logarithms = sharpness * np.log(np.abs(signal) / level)
    return np.asarray(signal * np.exp(-np.logaddexp(0, logarithms) / sharpness))


def spike_weights(count: int) -> Array:
    """Impulses in the electronics, which have the filter's own shape."""
    weights = np.zeros((count, EXCITATIONS))
    weights[:, _IMPULSE] = 1
    return weights


def vibration_weights(ringing: Array, warming: Array) -> Array:
    """Knocks that ring both modes, by the two columns of `ringing`, while friction warms the crystal."""
    weights = np.zeros((len(warming), EXCITATIONS))
    weights[:, _MODES] = ringing
    weights[:, _DECAY] = -0.5 * warming[:, None]
    weights[:, _TAIL] = warming
    return weights


class Response:
    """What one bolometer's filter puts out, for rows of weights."""

    def __init__(self, detector: Bolometer, rate_hz: float) -> None:
        self._rate_hz = rate_hz
        self._poles, self._residues = _partial_fractions(detector)
        self.length = round(DURATION_S * rate_hz)
        self._on_samples = self._exponentials(np.arange(self.length) / rate_hz)
        self._near_peak = self._residues.view(float) @ self._exponentials(_PEAK_SEARCH_S)

    def _exponentials(self, times_s: Array) -> Array:
        """Rows such that complex residues, viewed as pairs of reals, give the real part of their sum."""
        exponents = np.outer(self._poles, times_s)
        # Without a floor the fast poles decay into subnormal numbers, which are very slow to multiply.
        values = np.where(exponents.real > -60, np.exp(exponents), 0)
        return np.stack([values.real, -values.imag], axis=1).reshape(-1, len(times_s))

    def place(
        self, weights: Array, heights: Array, positions: Array, added: Array | float = 0.0
    ) -> tuple[Array, Array]:
        """Return the first samples and residues of events that peak at `heights`, half way up at `positions`.

        `added` weights then change the shape, and leave the onset and the scale as they are.
        """
        shapes = weights @ self._near_peak
        peaks = shapes.max(axis=1)
        rows, above = np.arange(len(peaks)), (shapes > peaks[:, None] / 2).argmax(axis=1)
        low, high = shapes[rows, above - 1], shapes[rows, above]
        half_rise_s = np.interp(
            above - (high - peaks / 2) / (high - low), np.arange(len(_PEAK_SEARCH_S)), _PEAK_SEARCH_S
        )
        onsets = positions - half_rise_s * self._rate_hz
        firsts = np.ceil(onsets)
        residues = ((weights + added) * (heights / peaks)[:, None]) @ self._residues
        residues *= np.exp(np.outer((firsts - onsets) / self._rate_hz, self._poles))
        return firsts.astype(np.int64), residues.view(float)

    def add(self, samples: Array, start: int, firsts: Array, residues: Array) -> None:
        """Add placed events to `samples`, which begin at sample `start`."""
        offsets = firsts - start
        rows = np.flatnonzero((offsets > -self.length) & (offsets < len(samples)))
        for first in range(0, len(rows), _BATCH):
            batch = rows[first : first + _BATCH]
            for offset, event in zip(
                offsets[batch].tolist(), residues[batch] @ self._on_samples, strict=True
            ):
                begin, end = max(offset, 0), min(offset + self.length, len(samples))
                samples[begin:end] += event[begin - offset : end - offset]


def _partial_fractions(detector: Bolometer) -> tuple[Array, Array]:
    """The poles behind the filter, and each excitation's residues there. Only a sum's real part counts."""
    split = np.array([1 - _SPLIT, 1 + _SPLIT])
    thermal = -1 / np.concatenate([detector.rise_s * split, detector.decay_s * split, [detector.tail_s]])
    modes = 2j * np.pi * np.array(detector.modes_hz) - 1 / np.array(_RINGING_S)
    inputs = np.concatenate([thermal, modes])
    phases = np.where(inputs.imag == 0, 1, -1j)  # The modes start as sines.

    bessel = detector.bessel_poles
    upper = bessel[bessel.imag > 0]
    impulse = np.array([2 * np.prod(-bessel) / np.prod(pole - bessel[bessel != pole]) for pole in upper])
    transforms = (
        phases[:, None] / (upper - inputs[:, None])
        + phases.conj()[:, None] / (upper - inputs.conj()[:, None])
    ) / 2
    own = np.vstack([np.diag(phases * detector.bessel(inputs)), np.zeros(len(inputs))])
    return np.concatenate([inputs, upper]), np.hstack([own, np.vstack([transforms * impulse, impulse])])


@lru_cache(maxsize=8)
def response(detector: Bolometer, rate_hz: float) -> Response:
    return Response(detector, rate_hz)


def nominal_pulse(detector: Bolometer, rate_hz: float, length: int, position: float) -> Array:
    """A small pulse of height 1 that is half way up at sample `position`."""
    shapes, samples = response(detector, rate_hz), np.zeros(length)
    weights = pulse_weights(detector, np.zeros(1), np.zeros(1))
    shapes.add(samples, 0, *shapes.place(weights, np.ones(1), np.array([position])))
    return samples

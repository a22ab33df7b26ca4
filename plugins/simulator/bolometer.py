"""The properties of each bolometer: the two of arXiv:1012.1263, and those of a tower."""

import math
from dataclasses import dataclass, replace
from functools import cache, lru_cache

import numpy as np

from chainrun.core import Array
from chainrun.plugins.simulator.settings import Draw, Settings

# 18 bits, as in the paper.
ADC_MIN, ADC_MAX = -(2**17), 2**17 - 1
# As in the paper.
BESSEL_ORDER = 6
# Where the 6-pole Bessel filter of unit delay is 3 dB down, in rad/s.
_BESSEL_CUTOFF = 2.703395061
# Ten times this still keeps Po-210 within the ADC's range.
_TOWER_LOWEST_ADC_PER_KEV = 4.0


@dataclass(frozen=True)
class Bolometer:
    """A crystal, its thermistor and its electronics. Noise is in keV, referred to the filter's input."""

    adc_per_kev: float
    baseline_adc: float
    cutoff_hz: float
    rise_s: float
    decay_s: float
    tail_s: float
    tail_share: float
    white_kev_per_root_hz: float
    knee_hz: float
    """Where the 1/f noise, and the 1/f^2 noise of the temperature, each equal the white noise."""
    lines: tuple[tuple[float, float], ...]
    """Microphonic and mains lines, as (frequency in Hz, rms in keV)."""
    modes_hz: tuple[float, float]
    """The resonances at which the crystal rings after a knock."""
    po_rate_hz: float
    compression_per_kev: float = 0.0
    """The amplitude goes as E (1 - compression E)."""
    width_at_1_mev_kev: float = 0.0
    """The intrinsic rms width of a line, which goes as the root of its energy."""

    @property
    def bessel_poles(self) -> Array:
        return _unit_bessel_poles() * (2 * np.pi * self.cutoff_hz)

    def bessel(self, s: Array) -> Array:
        """The filter's transfer function at the Laplace variable `s`."""
        response = np.ones(s.shape, complex)
        for pole in self.bessel_poles:
            response *= pole / (pole - s)
        return response


@cache
def _unit_bessel_poles() -> Array:
    n, factorial = BESSEL_ORDER, math.factorial
    polynomial = [factorial(n + k) / (2**k * factorial(k) * factorial(n - k)) for k in range(n + 1)]
    return np.roots(polynomial) / _BESSEL_CUTOFF


# The paper gives the cut-offs, and the first bolometer's gain and Po-210 rate. The rest is chosen so that
# the resolutions and thresholds come out as it reports them.
FIRST = Bolometer(
    adc_per_kev=15.0,
    baseline_adc=-64_000.0,
    cutoff_hz=12.0,
    rise_s=0.030,
    decay_s=0.22,
    tail_s=1.2,
    tail_share=0.08,
    white_kev_per_root_hz=0.053,
    knee_hz=2.6,
    lines=((2.8, 0.62), (7.1, 0.74), (13.4, 0.7), (50.0, 30.0)),
    modes_hz=(1.9, 4.3),
    po_rate_hz=0.010,
)
SECOND = Bolometer(
    adc_per_kev=11.0,
    baseline_adc=-48_000.0,
    cutoff_hz=20.0,
    rise_s=0.036,
    decay_s=0.26,
    tail_s=1.2,
    tail_share=0.07,
    white_kev_per_root_hz=0.154,
    knee_hz=1.6,
    lines=((3.4, 1.0), (5.6, 2.0), (8.3, 2.2), (11.9, 1.8), (17.2, 1.8), (50.0, 12.0)),
    modes_hz=(2.3, 5.6),
    po_rate_hz=0.016,
)
# Its keV are those of a gamma ray in the crystal, and its noise puts 2615 keV at 4 sigma.
LIGHT = Bolometer(
    adc_per_kev=0.1,
    baseline_adc=20_000.0,
    cutoff_hz=20.0,
    rise_s=0.012,
    decay_s=0.05,
    tail_s=0.3,
    tail_share=0.05,
    white_kev_per_root_hz=136.0,
    knee_hz=1.5,
    lines=((4.6, 450.0), (50.0, 8000.0)),
    modes_hz=(6.1, 9.7),
    po_rate_hz=0.0,
)


@lru_cache(maxsize=64)
def bolometer(settings: Settings, channel: int) -> Bolometer:
    """The bolometer on one channel, which is the same in every run."""
    if settings.has_modules:
        return LIGHT if settings.sees_light(channel) else FIRST
    if not settings.tower:
        return FIRST if channel % 2 else SECOND
    random = settings.random_for_all_runs(Draw.DETECTOR, channel)

    def near(value: float) -> float:
        return value * random.uniform(0.85, 1.15)

    # The first two channels have the extreme gains, so that even the smallest tower spans a decade.
    decades = {1: 0.0, 2: 1.0}.get(channel, random.uniform())
    return replace(
        FIRST,
        adc_per_kev=_TOWER_LOWEST_ADC_PER_KEV * 10**decades * random.uniform(0.97, 1.03),
        baseline_adc=random.uniform(-112_000, -100_000),
        rise_s=near(FIRST.rise_s),
        decay_s=near(FIRST.decay_s),
        tail_share=near(FIRST.tail_share),
        white_kev_per_root_hz=near(FIRST.white_kev_per_root_hz),
        lines=tuple((frequency_hz, near(rms_kev)) for frequency_hz, rms_kev in FIRST.lines),
        modes_hz=(near(FIRST.modes_hz[0]), near(FIRST.modes_hz[1])),
        po_rate_hz=0.002,
        compression_per_kev=random.uniform(2e-6, 5e-6),
        width_at_1_mev_kev=near(1.25),
    )

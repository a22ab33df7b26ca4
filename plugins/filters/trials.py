"""Tries kernels and windows on a channel's real noise."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from chainrun.core import (
    Array,
    Channel,
    Probe,
    Stream,
)
from chainrun.plugins.dsp import filter_design as design
from chainrun.plugins.dsp.averaging import finish_shape
from chainrun.plugins.dsp.spectrum import best_sigma, mean_power, noise_spectrum
from chainrun.plugins.filters.notches import notched_kernel
from chainrun.plugins.noise.noise_averager import NoiseSpectrum
from chainrun.plugins.noise.quiet_windows import CUT_SIGMAS, Steadiness, quiet_windows
from chainrun.plugins.pulse.average_pulser import PulseShape

# The paper's kernel stands unless another passes clearly less noise.
_WORTH_CHANGING = 0.95
# The spectrum gives sigma to about this share; a larger difference is a leak.
_SIGMA_TOLERANCE = 0.03
# A trial averages this many windows, which gives sigma to about 1%; with fewer than the least, it fails.
_TRIAL_WINDOWS, _FEWEST_WINDOWS, _MOST_TRIAL_SAMPLES = 300, 30, 2**22
# Another window is clearly better if it is longer and leaves under the first share of sigma, or is a quarter
# as long and costs under the second.
_CLEARLY_LOWER, _HARDLY_HIGHER = 0.9, 1.02


def best_kernel(
    transfer: Array,
    pulse: PulseShape,
    noise: Array,
    stretches: Sequence[Array],
    note: Callable[[str], None],
    period: int | None = None,
    may_notch: bool = False,
) -> tuple[Array, Array]:
    """The kernel that lets the least of the stretches through, and the spectrum of the noise after it.

    A strong, narrow line can leak through a kernel between the bins of the spectrum, where equation 3.4
    cannot see it. More smoothing or a notch stops the leak, and the real spread sets sigma right. A given
    smoothing `period` is kept.
    """
    window = pulse.window
    periods = smoothing_periods(window) if period is None else {"": period}
    rivals = {
        name: (design.finish_kernel(transfer, pulse.shape, window, each), noise)
        for name, each in periods.items()
    }
    first = next(iter(periods.values()))
    if may_notch and period is None and (notched := notched_kernel(pulse.shape, noise, window, first)):
        rivals["A narrow notch at each line"] = notched
    return least_noisy(
        {name: (each[0], design.filtered_noise(*each)) for name, each in rivals.items()}, stretches, note
    )


def smoothing_periods(window: int) -> dict[str, int]:
    """The paper's first, under the names by which notes call them."""
    periods = design.scaled_length(design.PAPER_SMOOTHING_PERIOD, window), window, 2 * window
    return {f"A smoothing period of {each} samples": each for each in periods}


def least_noisy(
    rivals: Mapping[str, tuple[Array, Array]],
    stretches: Sequence[Array],
    note: Callable[[str], None],
    worth_changing: float = _WORTH_CHANGING,
) -> tuple[Array, Array]:
    """Of kernels, each with the spectrum of the noise after it. The first stands unless clearly beaten."""
    spreads = {name: design.filtered_spread(kernel, stretches) for name, (kernel, _) in rivals.items()}
    best = next(iter(rivals))
    for name, (spread, _) in spreads.items():
        if spread < worth_changing * spreads[best][0]:
            note(f"{name} lowers the noise by {1 - spread / spreads[best][0]:.0%}.")
            best = name
    return rivals[best][0], _as_measured(*rivals[best], *spreads[best], note)


def noise_after(
    kernel: Array, noise: Array, stretches: Sequence[Array], note: Callable[[str], None]
) -> Array:
    """The spectrum of the filtered noise, set right by its real spread if that differs."""
    return least_noisy({"": (kernel, design.filtered_noise(kernel, noise))}, stretches, note)[1]


def _as_measured(
    kernel: Array, power: Array, spread: float, error: float, note: Callable[[str], None]
) -> Array:
    ratio = spread / design.noise_sigma(power, kernel.shape[-1])
    if abs(ratio - 1) > _SIGMA_TOLERANCE + error:
        note(f"The filtered noise is {ratio:.3f} times what its spectrum gives. The measured value is used.")
        power = power * ratio**2
    return power


@dataclass(frozen=True)
class Trial:
    """What the matched filter would give with one window."""

    window: int
    sigma: float
    quiet_share: float
    """Of the windows that were looked at."""


def try_window(pulse: PulseShape, window: int, stream: Probe[Stream], steadiness: Steadiness) -> Trial | None:
    """None if too few windows of that length are quiet."""
    pulse = replace(pulse, shape=finish_shape(pulse.shape, window), window=window)
    wanted = max(min(_TRIAL_WINDOWS, _MOST_TRIAL_SAMPLES // window), _FEWEST_WINDOWS)
    quiet = quiet_windows(stream, None, None, pulse, window, wanted, steadiness.least_roughness, CUT_SIGMAS)
    if (count := len(quiet.starts)) < _FEWEST_WINDOWS:
        return None
    power = noise_spectrum(quiet.rows) * quiet.unit**2
    noise = NoiseSpectrum(power, window, pulse.rate_hz, np.sort(quiet.starts), stream.channel.input)
    transfer = design.matched_transfer(design.pulse_spectrum(pulse.shape, window), power)
    _, left = best_kernel(
        transfer, pulse, power, noise.quiet_stretches(stream), lambda note: None, may_notch=True
    )
    # The filter fits the chance errors of its spectrum, which flatters it by about this much.
    sigma = design.noise_sigma(left, window) * (1 + 1 / count)
    return Trial(window, sigma, count / (count + sum(quiet.rejected.values())))


def judge_window(
    channel: Channel, pulse: PulseShape, noise: Array, sigma: float, stretches: Sequence[Array]
) -> None:
    """Says so if the stretches of noise show that another window would be clearly better."""
    from scipy.fft import next_fast_len

    def sigma_ratio(about: int) -> float:
        window = next_fast_len(about, real=True)
        starts = [np.arange(0, len(each) - window + 1, window // 2) for each in stretches]
        if (count := sum(map(len, starts))) < _FEWEST_WINDOWS:
            return math.nan
        rows = np.concatenate([x.windows(at, window) for x, at in zip(scaled, starts, strict=True)])
        signal = design.pulse_spectrum(finish_shape(pulse.shape, window), window)
        return best_sigma(signal, mean_power(rows[:_TRIAL_WINDOWS]), window) * (1 + 1 / count)

    own = min(best_sigma(design.pulse_spectrum(pulse.shape, pulse.window), noise, pulse.window), sigma)
    scaled = [Stream(0, (np.subtract(x, x[0], dtype=float) / own).astype(np.float32)) for x in stretches]
    if math.isnan(ratio := sigma_ratio(longer := 4 * pulse.window)):
        ratio = sigma_ratio(longer := 2 * pulse.window)
    if ratio < _CLEARLY_LOWER:
        channel.warn(
            f"A window of {longer} samples would lower the filtered noise by about {1 - ratio:.0%}, and "
            "lengthen the veto round each large pulse. `window: auto` weighs the one against the other."
        )
        return
    shorter = pulse.window // 4
    is_over = shorter >= 128 and pulse.shape[pulse.window // 2 + shorter // 4] < 0.05
    if is_over and sigma_ratio(shorter) < _HARDLY_HIGHER:
        channel.warn(f"A window of {shorter} samples would give as low a noise, with less dead time.")

"""cait and detprocess, given the pulse and the noise spectrum that chainrun learned."""

from __future__ import annotations

import contextlib
import io
from dataclasses import dataclass
from pathlib import Path

import awkward as ak
import numpy as np
import uproot

from chainrun.core import Array

# detprocess refuses rates under 100 kHz, so its clock is sped up.
CLOCK_FACTOR = 1e4


@dataclass(frozen=True)
class Learned:
    pulse: Array
    density: Array
    """One-sided."""
    rate_hz: float
    sigma: float

    @classmethod
    def of(cls, output: Path, channel: int) -> Learned:
        with uproot.open(output) as file:
            summary = file["summary"].arrays(library="np")
            row = summary["channel"].tolist().index(channel)
            pulse, density = (file[f"ch{channel}/{name}"].values() for name in ("average_pulse", "noise_psd"))
        # Both peers take the window as periodic, and do better if the pulse ends at zero.
        ending = np.cos(np.linspace(0, np.pi / 2, len(pulse) // 4)) ** 2
        pulse = pulse * np.append(np.ones(len(pulse) - len(ending)), ending)
        return cls(pulse, density, summary["sample_rate_hz"][row], summary["sigma_filtered"][row])

    @property
    def rise_to_peak(self) -> int:
        return int(self.pulse.argmax() - np.argmax(self.pulse > 0.5))


def read_with_uproot(path: Path, channel: int) -> Array:
    with uproot.open(path) as file:
        tree = file["stream"]
        blocks, ours = tree["samples"].array(), tree["channel"].array(library="np") == channel
    return ak.flatten(blocks if ours.all() else blocks[ours]).to_numpy()


def cait_triggers(samples: Array, learned: Learned, sigmas: float = 4.5) -> tuple[Array, Array]:
    """The middle of each rise, and its amplitude."""
    from cait.versatile import trigger_of

    spectrum = np.fft.rfft(np.roll(learned.pulse, -learned.pulse.argmax()))
    transfer = np.append(0, np.conj(spectrum[1:]) / learned.density[1:])
    transfer /= np.fft.irfft(transfer * spectrum)[0]
    with contextlib.redirect_stderr(io.StringIO()), contextlib.redirect_stdout(io.StringIO()):
        peaks, heights = trigger_of(samples, sigmas * learned.sigma, transfer, n_processes=1)
    return np.array(peaks) - learned.rise_to_peak, np.array(heights)


class Detprocess:
    """Filters once, and then triggers at any setting."""

    def __init__(self, samples: Array, learned: Learned) -> None:
        from detprocess.core.oftrigger import OptimumFilterTrigger

        two_sided = np.append(learned.density, learned.density[-2:0:-1]) / 2
        two_sided[0] = np.inf
        middle_of_rise = int(learned.pulse.argmax()) - learned.rise_to_peak
        rate_hz = learned.rate_hz * CLOCK_FACTOR
        self._trigger = OptimumFilterTrigger(
            "x", rate_hz, learned.pulse, two_sided / CLOCK_FACTOR, middle_of_rise
        )
        self._trigger.update_trace(samples.astype(float))

    def triggers(self, pileup_window: int, sigmas: float = 4.5) -> tuple[Array, Array]:
        self._trigger.find_triggers(sigmas, pileup_window_samples=pileup_window)
        found = self._trigger.get_trigger_data()["x"]
        positions, amplitudes = np.array(found["trigger_index"]), np.array(found["trigger_amplitude"])
        return positions[amplitudes > 0], amplitudes[amplitudes > 0]

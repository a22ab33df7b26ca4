"""Tables of events drawn straight from a spectrum, and the steps that need only tables run on them."""

from dataclasses import dataclass, field
from types import SimpleNamespace

import numpy as np

from chainrun.core import Table
from chainrun.plugins.calibration.energy_calibrator import EnergyCalibrator
from chainrun.plugins.calibration.gain_stabilizer import GainStabilizer

THORIUM = {238.632: 20, 338.32: 8, 583.187: 18, 727.33: 4, 911.204: 15, 968.971: 10, 2614.511: 16}
OTHERS = {1460.82: 6, 5407.5: 25}
NOISE_KEV = 0.3


@dataclass
class Listener:
    """Stands in for `Channel`."""

    input: str = "data"
    metadata: dict = field(default_factory=dict)
    notes: list = field(default_factory=list)
    warnings: list = field(default_factory=list)
    segments: np.ndarray = field(default_factory=lambda: np.array([[0, 2**40]]))
    rate_hz: float = 125.0
    has_clock: bool = True

    def note(self, text):
        self.notes.append(text)

    def warn(self, text):
        self.warnings.append(text)


@dataclass(frozen=True)
class Detector:
    """Its response saturates, which no quadratic follows exactly, and its gain follows the temperature."""

    gain: float = 10.0
    saturation_kev: float = 3e5
    width_kev: float = 2.0
    drift: float = 0.0
    polarity: int = 1

    @property
    def filter(self):
        return SimpleNamespace(polarity=self.polarity, window=626, sigma=NOISE_KEV * self.gain)

    def run(
        self, seed, lines=THORIUM | OTHERS, counts=1500, continuum=1500, heaters=(), warmer=0.0, offset=0.0
    ):
        """`heaters` are nominal energies, of 200 pulses each. `warmer` shifts the mean temperature."""
        random = np.random.default_rng(seed)
        shares = np.array(list(lines.values()), float)
        sharp = random.choice(list(lines), counts, p=shares / shares.sum()) if lines else np.empty(0)
        energies = np.concatenate([sharp, 5 + random.exponential(500, continuum), np.repeat(heaters, 200)])
        is_heater = np.arange(len(energies)) >= len(sharp) + continuum
        order = random.permutation(len(energies))
        energies, is_heater = energies[order], is_heater[order]
        phase = np.linspace(0, 2 * np.pi, len(energies))
        warmth = warmer + 1.3 * np.sin(1.5 * phase + random.uniform(0, 6)) + 0.55 * np.sin(7 * phase)
        seen = random.normal(energies, self.width_kev * np.sqrt(energies / 2615) * ~is_heater)
        heights = seen / (1 + seen / self.saturation_kev) * (1 - self.drift * warmth)
        amplitudes = self.gain * random.normal(heights, NOISE_KEV)
        return Table(
            sample=2000 * np.arange(len(energies)),
            amplitude=amplitudes,
            energy_kev=np.full(len(energies), np.nan),
            baseline=offset + self.polarity * self.gain * random.normal(50 * warmth, 1),
            heater=is_heater,
            heater_kev=np.where(is_heater, energies, np.nan),
            saturated=np.zeros(len(energies), bool),
            true_kev=energies,
        )

    def stabilised(self, data, calibration=None, listener=None, **options):
        """Both tables after `GainStabilizer`."""
        step, told = GainStabilizer(**options), listener or Listener()
        runs = {"data": data, "calibration": data if calibration is None else calibration}
        channels = {
            name: Listener(name, told.metadata, told.notes, told.warnings, told.segments) for name in runs
        }
        place = step.locate_line(told, runs["calibration"], self.filter)
        own = {"data": step.fit(channels["data"], data, place, self.filter)}
        own["calibration"] = (
            own["data"]
            if calibration is None
            else step.fit(channels["calibration"], calibration, place, self.filter)
        )
        gains = {name: step.link(channels[name], own[name], own["data"]) for name in runs}
        return [step.correct(runs[name], gains[name], self.filter) for name in runs]

    def scale(self, calibration, data=None, listener=None, **options):
        step, channel = EnergyCalibrator(**options), listener or Listener()
        data = calibration if data is None else data
        return step.calibrate(channel, step.find_peaks(channel, calibration, data, self.filter))


def line_of(events, energy_kev, scale):
    """The energies that `scale` gives to the particles of one line."""
    rows = (np.abs(events["true_kev"] - energy_kev) < 0.1) & ~events["heater"]
    return scale.to_kev(events["amplitude"][rows])

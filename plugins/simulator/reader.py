"""The options under `reader: simulator`."""

from collections.abc import Sequence
from pathlib import Path
from typing import Annotated, ClassVar, TypeVar

from pydantic import Field, PositiveFloat, field_validator

from chainrun.core import Hertz, InputError, KeV, Reader, Seconds, Source
from chainrun.core.model.options import Limit
from chainrun.plugins.simulator.settings import Detector, Run, Settings

Value = TypeVar("Value")
EventRate = Annotated[Hertz, Field(ge=0, le=2)]
# A stretch that never ends is written with a huge stop.
_Stop = Annotated[Seconds, Limit(seconds=1e300)]

_DAY_S = 86_400.0


class Simulator(Reader):
    """Simulated CUORE-like bolometers. Runs with the same seed and detector are of the same crystals."""

    name: ClassVar[str] = "simulator"
    reads_files: ClassVar[bool] = False

    run: Run = "heater_scan"
    """`background` has the natural radioactivity, spikes and vibrations; `heater_scan` adds the heater's
    scan, and `calibration` a Th-232 source. `noise` has no events but those whose rate is given."""
    detector: Detector = "paper"
    """`paper` has the first bolometer of arXiv:1012.1263 on odd channels and the second on even ones.
    `tower` has unlike gains, gain drift, a reference heater pulse, shared noise and coincidences.
    In `heat_light` and `two_sensors`, each even channel is a light detector, or a second sensor, of the
    crystal before it. `saturating` is `paper` with a `saturation`, and `two_ends` is `two_sensors` with a
    `place_dependence`."""
    seed: int = Field(1, ge=0, lt=2**63)
    """Fixes every sample."""
    run_number: int = Field(0, ge=0, le=10**6)
    """Runs with different numbers are of the same crystals, with other noise and other events."""
    duration: Annotated[Seconds, Field(ge=1, le=3650 * _DAY_S)] | None = None
    """By default 24 h, and 12 h for a calibration."""
    sample_rate: Hertz = Field(125.0, ge=60, le=10_000)
    """The bolometers and their events are the same at any rate."""
    channels: int | None = Field(None, ge=1, le=988)
    """How many bolometers or sensors, numbered from 1. By default 2, and 4 in a tower."""
    state_scale: bool | None = None
    """Whether the input states `adc_per_kev`. By default it does, except for a tower."""
    mass_kg: PositiveFloat | dict[int, PositiveFloat] | None = None
    """The mass that the input states: one number, or one for each channel number."""
    po_rate: EventRate | None = None
    """Po-210 decays in each crystal. By default 10 and 16 mHz in the paper's two, and 2 mHz in a tower."""
    source_rate: EventRate | None = None
    """Gamma rays from the Th-232 source in each crystal. By default 60 mHz in a calibration, else none."""
    heater_rate: EventRate | None = None
    """How often the pulser fires. By default 50 mHz."""
    spike_rate: EventRate | None = None
    """Spikes in the electronics. By default 2 mHz."""
    vibration_rate: EventRate | None = None
    """Knocks that make the crystal ring. By default 1 mHz."""
    continuum_rate: EventRate = 0.0
    """Further particles in each crystal, with energies from 0 to `continuum_end`."""
    continuum_end: KeV = Field(120.0, gt=0)
    """Where their spectrum ends."""
    continuum_slope: KeV | None = Field(None, gt=0)
    """Their spectrum falls by a factor e over this energy. By default it is flat."""
    scatter_rate: EventRate = 0.0
    """Further hits in each crystal, from particles that also hit the next channel or the one before. Each
    hit has an energy from the spectrum of the continuum."""
    delays: dict[int, Annotated[Seconds, Field(ge=-0.5, le=0.5)]] = Field(default_factory=dict)
    """How late the pulses of some channels are, such as `{2: 80 ms}`."""
    shape_spread: float = Field(0.0, ge=0, le=0.1)
    """The rms fraction by which rise and decay times vary at random from pulse to pulse."""
    saturation: KeV | None = Field(None, gt=0)
    """The level that the sum of all pulses approaches and never passes. By default there is none, and
    1500 keV for `saturating`. A light detector stays linear."""
    saturation_sharpness: float = Field(2.0, ge=1, le=1000)
    """The n in x / (1 + |x / saturation|^n)^(1/n). At 1 the sensor bends from the start, and at 50 it
    almost clips."""
    place_dependence: float | None = Field(None, ge=0, le=1)
    """The fraction by which the prompt part of a pulse is larger for a hit at one end of the crystal, and
    smaller at the other. A second sensor sees the opposite. By default 0, and 0.2 for `two_ends`."""
    gain_drift: float | None = Field(None, ge=0, le=0.1)
    """The rms fraction by which the gain follows the baseline's drift. By default 0, and 0.01 in a tower."""
    shared_noise: float | None = Field(None, ge=0, le=100)
    """The amplitude of the shaking that all channels share; 1 doubles sigma_filtered. By default 0, and 1
    in a tower."""
    vibration_heating: KeV = Field(0.0, ge=0, le=1000)
    """The rms of further noise, which follows the square of the shaking at the first sensor."""
    auxiliary: int | None = Field(None, ge=0, le=16)
    """How many vibration sensors, numbered from 1001. By default none, and 2 in a tower."""
    light_yield: float = Field(1.0, ge=0, le=1000)
    """For `heat_light`. At 1, a gamma ray of 2615 keV gives light of 4 sigma."""
    unrelated_auxiliary: bool = False
    """The sensors see shaking that does not reach the bolometers."""

    noise_changes: tuple[tuple[Seconds, _Stop, Annotated[float, Field(gt=0, le=1000)]], ...] = ()
    """Each is [start, stop, factor]: the bolometers' noise is that many times larger in between."""
    burst_rate: EventRate = 0.0
    """Bursts of noise, each 20 to 120 s long and 2 to 8 times the usual."""
    sensor_off: tuple[tuple[Seconds, _Stop], ...] = ()
    """Each is [start, stop]: the bolometers give only the noise of the readout in between."""
    gain_steps: tuple[tuple[Seconds, Annotated[float, Field(gt=0, le=10)]], ...] = ()
    """Each is [time, factor]: pulses are that many times higher from then on."""

    @field_validator("noise_changes", "sensor_off")
    @classmethod
    def _in_order(cls, stretches: tuple[tuple[float, ...], ...]) -> tuple[tuple[float, ...], ...]:
        if any(stretch[1] <= stretch[0] for stretch in stretches):
            raise ValueError("each stretch must stop after it starts")
        return stretches

    def open(self, paths: Sequence[Path] = ()) -> Source:
        from chainrun.plugins.simulator.source import SimulatedRun

        tower, quiet, calibrating = self.detector == "tower", self.run == "noise", self.run == "calibration"
        settings = Settings(
            seed=self.seed,
            run=self.run,
            detector=self.detector,
            bolometers=_given(self.channels, 4 if tower else 2),
            rate_hz=self.sample_rate,
            po_rate_hz=_given(self.po_rate, 0.0 if quiet else None),
            source_rate_hz=_given(self.source_rate, 0.06 if calibrating else 0.0),
            heater_rate_hz=_given(self.heater_rate, 0.0 if quiet else 0.05),
            spike_rate_hz=_given(self.spike_rate, 0.0 if quiet else 0.002),
            vibration_rate_hz=_given(self.vibration_rate, 0.0 if quiet else 0.001),
            continuum_rate_hz=self.continuum_rate,
            continuum_end_kev=self.continuum_end,
            continuum_slope_kev=self.continuum_slope,
            shape_spread=self.shape_spread,
            gain_drift=_given(self.gain_drift, 0.01 if tower else 0.0),
            shared_noise=_given(self.shared_noise, 1.0 if tower else 0.0),
            unrelated_sensors=self.unrelated_auxiliary,
            noise_changes=self.noise_changes,
            burst_rate_hz=self.burst_rate,
            sensor_off=self.sensor_off,
            gain_steps=self.gain_steps,
            light_yield=self.light_yield,
            saturation_kev=_given(self.saturation, 1500.0 if self.detector == "saturating" else None),
            saturation_sharpness=self.saturation_sharpness,
            place_dependence=_given(self.place_dependence, 0.2 if self.detector == "two_ends" else 0.0),
            run_number=self.run_number,
            scatter_rate_hz=self.scatter_rate,
            delays_s=tuple(self.delays.items()),
            vibration_heating_kev=self.vibration_heating,
        )
        duration_s = _given(self.duration, _DAY_S / 2 if calibrating else _DAY_S)
        numbers = range(1, settings.bolometers + 1)
        masses = self.mass_kg if isinstance(self.mass_kg, dict) else dict.fromkeys(numbers, self.mass_kg)
        for option, named in (("mass_kg", masses), ("delays", self.delays)):
            if unknown := named.keys() - numbers:
                raise InputError(f"the simulator has no channel {min(unknown)}, which `{option}` names.")
        if self.scatter_rate and (settings.bolometers < 2 or settings.has_modules):
            raise InputError("`scatter_rate` needs two or more channels, and a `detector` without modules.")
        return SimulatedRun(
            settings,
            length=round(duration_s * self.sample_rate),
            sensors=_given(self.auxiliary, 2 if tower else 0),
            state_scale=_given(self.state_scale, not tower),
            masses_kg={number: mass for number, mass in masses.items() if mass},
        )


def _given(option: Value | None, default: Value) -> Value:
    return default if option is None else option

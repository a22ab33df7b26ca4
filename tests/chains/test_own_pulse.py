"""A plugin's `pulse`, of a type of its own that has only the members of `PulseLike`."""

from dataclasses import dataclass, field

import numpy as np
import pytest
from ruamel.yaml import YAML

from chainrun.core import Processor, Result, makes_result, run
from support import toy


@dataclass(frozen=True)
class Formula(Result):
    shape: np.ndarray
    middle_of_rise: float
    polarity: int = 1
    window: int = toy.WINDOW
    rate_hz: float = toy.RATE_HZ
    rise_samples: float = 4.0
    count: int = 100
    partners: dict = field(default_factory=dict)

    def shift_to(self, response):
        return round(response.argmax() - toy.WINDOW // 2 - self.middle_of_rise)


class KnownPulse(Processor):
    @makes_result("pulse")
    def state(self) -> Formula:
        start = toy.WINDOW // 2 - toy.RISE * np.log(1 + toy.DECAY / toy.RISE)
        return Formula(toy.shape(np.arange(5 * toy.WINDOW // 2) - start), start + toy.MIDDLE_OF_RISE)


def test_the_steps_of_the_spectrum_take_it(project):
    made, chain = toy.recording(length=150_000), YAML(typ="safe").load(project / "chains/cuore_spectrum.yaml")
    steps = [KnownPulse() if step == "AveragePulser" else step for step in chain["processors"]]
    data = {"samples": made.samples, "sample_rate": toy.RATE_HZ, "adc_per_kev": 8, "mass_kg": 1}
    settings = {"window": toy.WINDOW, "RateSpectrum.pulses": 200}
    events = run(steps, {"data": data, "calibration": data}, settings=settings, output=False)["events"]
    assert events.amplitude[events.amplitude > 1000].to_numpy() == pytest.approx(made.heights[::2], rel=0.01)

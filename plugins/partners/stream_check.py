"""Checks the partners of a module against what was learned, in a stream."""

from collections.abc import Mapping

import numpy as np

from chainrun.core import Array, Probe, Table, Traces
from chainrun.plugins.detector.agreement import Check
from chainrun.plugins.dsp.sampling import Sampling
from chainrun.plugins.noise.noise_averager import NoiseSpectrum
from chainrun.plugins.partners.course import Course, Scanned
from chainrun.plugins.partners.sensor import Sensor
from chainrun.plugins.partners.windows import MOST_SAMPLES_HELD, Member, survey
from chainrun.plugins.pulse.average_pulser import PulseShape

# Short spans see many parts of the run.
_SAMPLING = Sampling(span=(128, 2**19), total=(2**14, 2**24))
# The check ends once it has seen this many spans and pulses, which add up to this many sigmas in each
# partner.
_ENOUGH_SPANS, _ENOUGH_PULSES, _ENOUGH_SIGMAS = 16, 64, 200.0
# More pulses of one span would only keep the later spans out.
_MOST_PULSES_A_SPAN = 64
# These give the noise to 2%.
_ENOUGH_READINGS = 4000


def checked_partners(
    first: Member,
    heater: Probe[Table] | None,
    pulse: PulseShape,
    noise: NoiseSpectrum,
    partners: Mapping[str, tuple[Member, Sensor]],
    follows_drift: bool,
) -> dict[str, tuple[Course, Scanned]]:
    """Warn of each partner's changes, and return its course and the filtered pulses that show it."""
    found: list[Table] = []
    traces: dict[str, list[Traces]] = {role: [] for role in partners}
    readings: dict[str, list[Table]] = {role: [] for role in partners}
    faintest = min((sensor.height / sensor.sigma for _, sensor in partners.values()), default=np.inf)
    for pulses, calm in survey(first, heater, pulse, noise, _SAMPLING):
        found.append(pulses := pulses.sorted_by("height").where(slice(-_MOST_PULSES_A_SPAN, None)))
        for role, (member, sensor) in partners.items():
            traces[role].append(member.traces(pulses, pulse.window))
            if sum(map(len, readings[role])) < _ENOUGH_READINGS:
                readings[role].append(Table(sample=calm, value=_readings(member, sensor, calm)))
        heights = Table.concat(found)["height"]
        is_clear = len(heights) >= _ENOUGH_PULSES and np.linalg.norm(heights) * faintest > _ENOUGH_SIGMAS
        if (len(found) >= _ENOUGH_SPANS and is_clear) or len(heights) * pulse.window > MOST_SAMPLES_HELD:
            break
    checked = {}
    for role, (member, sensor) in partners.items():
        check = Check(first.stream.channel, member.name)
        scanned = sensor.found.scanned(Traces.concat(traces[role]), heights, sensor.noise.model)
        checked[role] = scanned.checked(check, sensor.snr, follows_drift), scanned
        check.noise(Table.concat(readings[role]), 0, f"So `{role}_sigma` and `{role}_snr` are off.")
    return checked


def _readings(member: Member, sensor: Sensor, samples: Array) -> Array:
    window = len(sensor.kernel)
    rows = member.windows(samples - window // 2, window)
    return np.asarray((rows - rows[:, :1]) @ sensor.kernel[::-1] / sensor.sigma)

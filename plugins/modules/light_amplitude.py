"""The light that came with each heat trigger."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
from pydantic import Field

from chainrun.core import (
    ChainError,
    Channel,
    ChannelError,
    Probe,
    Processor,
    Span,
    Status,
    Stream,
    Table,
    draws,
    makes_result,
    makes_table,
    rechecks,
)
from chainrun.plugins.dsp.intervals import covered
from chainrun.plugins.dsp.robust import mad_sigma
from chainrun.plugins.dsp.sampling import Sampling
from chainrun.plugins.filters.linear_filter import Filter
from chainrun.plugins.modules import plots
from chainrun.plugins.modules.sensor import NoiseRows, Sensor, averaged, event_reach, event_times, sensor_of
from chainrun.plugins.modules.windows import Member, clean_pulses, quiet_starts
from chainrun.plugins.noise.noise_averager import NoiseSpectrum
from chainrun.plugins.protocols import ScaleLike
from chainrun.plugins.pulse.average_pulser import PulseShape
from chainrun.plugins.pulse.energy_scale import energy_scale
from chainrun.plugins.quality.reasons import OF_FLAGGED_PULSES, VetoReason, intervals

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# The height of a fitted shape errs by about this over the sigmas of the mean that it was fitted to.
_SCALE_ERROR = 1.5
# A larger error in the scale of the amplitudes is warned of.
_MOST_SCALE_ERROR = 0.05
# A thousand amplitudes give the noise to 4%, and the fewest to 7%.
_CHECKED, _FEWEST_CHECKED, _NOISE_AGREEMENT = Sampling(span=(32, 2**19), total=(256, 2**22)), 300, 0.2


class LightAmplitude(Processor):
    """Adds the filtered amplitude of a partner, such as a light detector, at a fixed delay from each trigger.

    It learns the partner's pulse and delay from the mean of its windows at the first channel's pulses. No
    peak is searched for, so with no light the amplitude is as often negative as positive. Where the partner
    has a fault the amplitude is NaN, and the time is dead. It follows every step that adds events.
    """

    role: str = "light"
    """The partner's role under `modules`. The new columns begin with it."""
    input: str = "calibration"
    """The input to learn the pulse from."""
    noise_input: str = "data"
    """The input to learn the noise from."""
    pulses: int = Field(4000, ge=1)
    """How many pulses of the first channel are enough."""

    @makes_result(
        "{role}_sensor",
        needs={
            "stream": "stream@{input}",
            "faults": "faults@{input}",
            "heater": "heater@{input}",
            "light": "{role}.stream@{input}",
            "light_faults": "{role}.faults@{input}",
            "calm": "stream@{noise_input}",
            "calm_faults": "faults@{noise_input}",
            "calm_heater": "heater@{noise_input}",
            "calm_light": "{role}.stream@{noise_input}",
            "calm_light_faults": "{role}.faults@{noise_input}",
        },
        probes=("faults", "heater", "light_faults", "calm_faults", "calm_heater", "calm_light_faults"),
    )
    def learn(
        self,
        channel: Channel,
        pulse: PulseShape,
        noise: NoiseSpectrum,
        stream: Probe[Stream],
        light: Probe[Stream],
        calm: Probe[Stream],
        calm_light: Probe[Stream],
        faults: Probe[Table] | None = None,
        heater: Probe[Table] | None = None,
        light_faults: Probe[Table] | None = None,
        calm_faults: Probe[Table] | None = None,
        calm_heater: Probe[Table] | None = None,
        calm_light_faults: Probe[Table] | None = None,
    ) -> Sensor:
        if channel.role == self.role:
            raise ChainError(
                f"'{self.role}' comes first under `modules`, so the chain triggers on it. Write the heat "
                f"channel first, as in [{{heat: 1, {self.role}: 2}}]."
            )
        starts = quiet_starts(Member(calm, calm_faults), calm_heater, pulse, noise)
        rows = NoiseRows.read(Member(calm_light, calm_light_faults), starts, pulse.window)
        pulses = clean_pulses(Member(stream, faults), heater, pulse, noise, self.pulses)
        if (found := averaged(Member(light, light_faults), pulses, rows)) is None:
            raise ChannelError(
                f"{rows.member.name} shows no pulse in its mean over {len(pulses)} pulses of channel "
                f"{channel.number} in '{self.input}'. Check `modules`, or give a calibration with more light",
                Status.TOO_FEW_PULSES,
            )
        sensor = sensor_of(found, pulse, rows, rows.quiet(found.shape), channel.note)
        channel.note(
            f"The mean of {found.count} windows of {rows.member.name} has a pulse of {found.snr:.3g} sigma, "
            f"with a delay of {sensor.delay_s:.3g} s."
        )
        if (error := _SCALE_ERROR / found.snr) > _MOST_SCALE_ERROR:
            channel.warn(
                f"The mean pulse of {rows.member.name} has only {found.snr:.2g} sigma, so all its amplitudes "
                f"may be off by a common factor of about {error:.0%}. A longer calibration would help."
            )
        return sensor

    @rechecks("{role}_sensor", needs={"sensor": "{role}_sensor", "light": "{role}.stream@{noise_input}"})
    def check_noise(self, channel: Channel, sensor: Sensor, light: Probe[Stream]) -> Sensor:
        window, seen = len(sensor.kernel), [np.empty(0)]
        for span in _CHECKED.spans(light, window):
            seen.append(sensor.amplitudes(light.read(span), np.arange(span.start, span.stop, window // 4)))
        amplitudes = np.concatenate(seen)
        if len(amplitudes := amplitudes[np.isfinite(amplitudes)]) >= _FEWEST_CHECKED:
            ratio = float(mad_sigma(amplitudes)) / sensor.sigma
            if abs(ratio - 1) > _NOISE_AGREEMENT:
                channel.warn(
                    f"The data no longer fit the reused noise of '{self.role}': it is {ratio:.2f} times as "
                    f"high, so `{self.role}_snr` is off. Learn again from a run like this one."
                )
        return sensor

    @makes_table(
        "events",
        "vetoes",
        reach=lambda filter: 2 * event_reach(filter),
        needs={"sensor": "{role}_sensor", "light": "{role}.stream", "faults": "{role}.faults"},
    )
    def measure(
        self,
        span: Span,
        events: Table,
        vetoes: Table,
        filtered: Stream,
        filter: Filter,
        sensor: Sensor,
        light: Stream,
        faults: Table,
    ) -> tuple[Table, Table]:
        samples, half = events["sample"], (filter.window + 1) // 2
        middle = filter.window // 2 - round(filter.peak - filter.window // 2 - filter.shift)
        felt = faults.with_columns(start=faults["start"] - middle - half, stop=faults["stop"] - middle + half)
        # A bright event clips its own light pulse. It is flagged, and takes no live time.
        is_own = np.isin(felt["reason"], OF_FLAGGED_PULSES)
        dead = intervals(felt["start"][~is_own], felt["stop"][~is_own], VetoReason.SENSOR)
        is_dead = covered(samples, dead["start"], dead["stop"])
        amplitudes = np.where(
            is_dead, np.nan, sensor.amplitudes(light, event_times(events, filtered, filter))
        )
        columns = {
            "amplitude": amplitudes,
            "snr": amplitudes / sensor.sigma,
            "saturated": covered(samples, felt["start"][is_own], felt["stop"][is_own]),
        }
        events = events.with_columns(
            in_veto=events["in_veto"] | is_dead,
            **{f"{self.role}_{name}": each for name, each in columns.items()},
        )
        return events, Table.concat([vetoes, dead.between(span.segment_start, span.segment_stop)])

    @draws("Light against heat", needs={"sensor": "{role}_sensor"})
    def draw(
        self,
        figure: Figure,
        channel: Channel,
        events: Table,
        pulse: PulseShape,
        sensor: Sensor,
        scale: ScaleLike | None = None,
    ) -> None:
        shapes, bands = figure.subplots(1, 2, width_ratios=(1, 2))
        plots.draw_pulses(shapes, {channel.role: pulse, sensor.role: sensor.pulse})
        plots.draw_bands(bands, events, sensor, energy_scale(scale, channel))

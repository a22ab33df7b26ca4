"""The standard trigger that the paper compares with."""

import math
from dataclasses import dataclass
from typing import Annotated, ClassVar

import numpy as np
from pydantic import Field

from chainrun.core import (
    Array,
    Channel,
    Column,
    Length,
    Probe,
    Processor,
    Result,
    Stream,
    Table,
    describes,
    makes_result,
    makes_table,
    rechecks,
)
from chainrun.core.model.options import Limit
from chainrun.plugins.dsp import peaks
from chainrun.plugins.filters.linear_filter import Filter
from chainrun.plugins.pulse.average_pulser import PulseShape
from chainrun.plugins.trigger import columns, slope
from chainrun.plugins.trigger.differences import differences
from chainrun.plugins.trigger.noise_monitor import with_local_sigma
from chainrun.plugins.trigger.optimum_trigger import Trigger
from chainrun.plugins.trigger.quiet_spans import quiet_spans

# Less noise has too few crossings to follow into its tail.
_FEWEST_WINDOWS = 5
_OF_DATA = {name: f"{name}@data" for name in ("stream", "filtered", "faults", "heater")}


@dataclass(frozen=True)
class Slope(Result):
    """The settings of the standard trigger."""

    average: int
    hold: int
    threshold: float
    """The change over `average` samples."""
    smallest_pulse: float
    """The height of a pulse that would just fire it without noise."""

    def firings(self, samples: Array, polarity: int) -> Array:
        return slope.firings(samples, polarity, self.average, self.threshold, self.hold)

    @describes({"standard_threshold": Column("Height that just fires the standard trigger", "input units")})
    def summary(self) -> dict[str, float]:
        return {"standard_threshold": self.smallest_pulse}


def _reach(setting: Slope, filter: Filter) -> int:
    return filter.window + 2 * setting.average + setting.hold + abs(filter.shift) + 4 * peaks.HALF_WIDTH


class DerivativeTrigger(Processor):
    """Fires when the slope of the raw stream stays over a threshold for a time.

    The threshold gives as many noise triggers as the optimum trigger's does. As in the paper, amplitudes
    come from the filtered stream.
    """

    not_for_records: ClassVar[str] = (
        "The records are already triggered, so there is no second trigger to compare."
    )

    output: str = "standard_events"
    """The name of the table that it makes."""
    average: Annotated[Length | None, Limit(windows=2.45)] = None
    """The slope is the change over this long. By default, the pulse's rise time."""
    hold: Annotated[Length | None, Limit(windows=4)] = None
    """How long the slope must stay over the threshold. By default, half the rise time."""
    threshold: float | None = Field(None, gt=0)
    """The change over `average`, in input units. By default, set from the noise."""
    everywhere: bool = False
    """Search the whole stream. By default it looks only round heater flags, which is all that a comparison
    of efficiencies needs."""

    @makes_result("slope", needs=_OF_DATA, probes=("faults", "heater"))
    def set_threshold(
        self,
        channel: Channel,
        pulse: PulseShape,
        filter: Filter,
        trigger: Trigger,
        stream: Probe[Stream],
        filtered: Probe[Stream],
        faults: Probe[Table] | None = None,
        heater: Probe[Table] | None = None,
    ) -> Slope:
        average = max(channel.samples(self.average, pulse.rise_samples), 1)
        hold = max(channel.samples(self.hold, pulse.rise_samples / 2), 1)
        threshold = self.threshold
        if heater is None and not self.everywhere:
            return Slope(average, hold, math.inf, math.nan)
        if threshold is None:
            noise = [np.empty(0, np.float32)]
            for span, _, quiet in quiet_spans(filtered, filter, faults, heater):
                rise = pulse.polarity * differences(stream.read(span).samples, average).astype(np.float32)
                noise.append(np.append(np.where(quiet[average:], rise, np.nan), np.float32("nan")))
            rises = np.concatenate(noise)
            if np.isfinite(rises).sum() < _FEWEST_WINDOWS * filter.window:
                channel.note("There is too little quiet data to set the standard trigger, so it is off.")
                return Slope(average, hold, math.inf, math.nan)
            chance = max(trigger.noise_rate_hz / channel.rate_hz, 1e-300)
            threshold = slope.threshold_for_chance(rises, hold, chance)
            if math.isnan(threshold):
                channel.warn(
                    f"No quiet stretch keeps its slope for the {hold:,} samples of `hold`, so the noise sets "
                    "no threshold and the standard trigger is off. Shorten `hold`, or give a `threshold`."
                )
                return Slope(average, hold, math.inf, math.nan)
        steepest = np.sort(differences(pulse.shape, average))[-hold:][0]
        return Slope(average, hold, threshold, float(threshold / steepest))

    @rechecks("slope", needs=_OF_DATA, probes=("faults", "heater"))
    def switch_on(
        self,
        channel: Channel,
        slope: Slope,
        pulse: PulseShape,
        filter: Filter,
        trigger: Trigger,
        stream: Probe[Stream],
        filtered: Probe[Stream],
        faults: Probe[Table] | None = None,
        heater: Probe[Table] | None = None,
    ) -> Slope:
        """The earlier run may have had no heater flags, and so no use for this trigger."""
        if math.isfinite(slope.threshold):
            return slope
        return self.set_threshold(channel, pulse, filter, trigger, stream, filtered, faults, heater)

    @makes_table(
        "{output}",
        needs={"setting": "slope"},
        reach=_reach,
        adds=lambda loud_noise: columns.FIRINGS | (columns.LOCAL_SIGMA if loud_noise else {}),
    )
    def fire(
        self,
        stream: Stream,
        filtered: Stream,
        setting: Slope,
        filter: Filter,
        heater: Table | None = None,
        loud_noise: Table | None = None,
    ) -> Table:
        samples = np.empty(0, np.int64)
        if math.isfinite(setting.threshold) and self.everywhere:
            samples = stream.start + setting.firings(stream.samples, filter.polarity)
        elif math.isfinite(setting.threshold) and heater is not None:
            samples = _firings_near(heater["sample"], stream, setting, filter)
        slack = setting.average + peaks.HALF_WIDTH
        # The firing comes anywhere on the rise, so the filtered peak is looked for near its due place.
        starts = samples + filter.shift - slack - peaks.HALF_WIDTH
        length = 2 * (slack + peaks.HALF_WIDTH) + 1
        inside = (starts >= filtered.start) & (starts + length <= filtered.stop)
        rows = filtered.windows(starts[inside], length)
        tops = rows[:, peaks.HALF_WIDTH : -peaks.HALF_WIDTH].argmax(axis=1)
        near = np.take_along_axis(rows, tops[:, None] + np.arange(2 * peaks.HALF_WIDTH + 1), axis=1)
        fired = Table(sample=samples[inside], amplitude=peaks.refine(near)[1])
        return fired if loud_noise is None else with_local_sigma(fired, loud_noise, filter)


def _firings_near(flags: Array, stream: Stream, setting: Slope, filter: Filter) -> Array:
    """Those within an eighth of a window of a flag."""
    lead, near = setting.average + 1, filter.window // 8
    length = lead + 2 * near + setting.hold
    starts = flags - near - lead
    starts = starts[(starts >= stream.start) & (starts + length <= stream.stop)]
    row, offset = np.divmod(setting.firings(stream.windows(starts, length).ravel(), filter.polarity), length)
    return np.unique((starts[row] + offset)[(offset >= lead) & (offset < lead + 2 * near)])

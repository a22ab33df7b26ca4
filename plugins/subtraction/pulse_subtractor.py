"""Wins back the dead time round large pulses, by subtracting them and triggering again."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, ClassVar

import numpy as np
from pydantic import Field

from chainrun.core import (
    Channel,
    Column,
    Probe,
    Processor,
    Result,
    Span,
    Stream,
    Table,
    describes,
    draws,
    makes_result,
    makes_table,
)
from chainrun.plugins.dsp.multirate import decimated
from chainrun.plugins.dsp.sampling import Sampling
from chainrun.plugins.filters.linear_filter import Filter
from chainrun.plugins.pulse.average_pulser import PulseShape
from chainrun.plugins.shape.shape_indicator import ShapeModel
from chainrun.plugins.subtraction.coarse_grid import decimated_lobes
from chainrun.plugins.subtraction.model_training import Stretch, train
from chainrun.plugins.subtraction.plots import draw_subtraction
from chainrun.plugins.subtraction.pulse_remover import PulseRemover
from chainrun.plugins.subtraction.recovery import Recovery, unflagged_peaks
from chainrun.plugins.trigger.lobes import Lobes
from chainrun.plugins.trigger.noise_monitor import noise_ratios
from chainrun.plugins.trigger.optimum_trigger import EventMaker, Trigger, trigger_reach

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# Several hundred large pulses of a bolometer. All of these samples are held while the model is learnt.
_SAMPLING = Sampling(span=(2048, 2**21), total=(8192, 2**23), least_span_windows=16)


@dataclass(frozen=True)
class Subtraction(Result):
    """What was learnt. With no `remover`, the veto stands."""

    remover: PulseRemover | None
    training_pulses: int

    @describes({"subtraction_pulses": Column("Number of pulses behind the subtraction's model")})
    def summary(self) -> dict[str, float]:
        return {"subtraction_pulses": self.training_pulses}


def _reach(subtraction: Subtraction, filter: Filter, trigger: Trigger, lobes: Lobes) -> tuple[int, int]:
    if subtraction.remover is None:
        return 0, 0
    back, ahead = subtraction.remover.reach
    sifting = lobes.reach + trigger_reach(filter, trigger)
    return back * filter.decimation + sifting, ahead * filter.decimation + sifting


class PulseSubtractor(Processor):
    """Subtracts large pulses, and recovers the pulses and the live time that their lobes had vetoed.

    It learns their shape from the data, as a function of height and phase, and raises the threshold by
    what the subtraction leaves behind. What it cannot subtract stays vetoed. It follows `ShapeIndicator`.
    """

    not_for_records: ClassVar[str] = "It wins back the dead time of the lobe veto, which records do not have."

    input: str = "calibration"
    """The input to learn from besides `data`."""
    min_pulses: int = Field(20, ge=8)
    """With fewer large pulses than this to learn from, nothing is subtracted."""
    margin: float = Field(1.25, ge=1)
    """The threshold rises as if the measured residue were this many times larger."""

    @makes_result(
        "subtraction",
        needs={
            "events": "events@data",
            "filtered": "filtered@data",
            "more_events": "events@{input}",
            "more_filtered": "filtered@{input}",
        },
        probes=("events", "more_events"),
    )
    def learn(
        self,
        channel: Channel,
        filter: Filter,
        lobes: Lobes,
        events: Probe[Table],
        filtered: Probe[Stream],
        more_events: Probe[Table],
        more_filtered: Probe[Stream],
    ) -> Subtraction:
        step, inputs = filter.decimation, [(events, filtered)]
        if more_events.channel.input != events.channel.input:
            inputs.append((more_events, more_filtered))
        stretches = [stretch for probes in inputs for stretch in _stretches(*probes, filter, lobes)]
        # The kernel meets the foot of the rise half a window ahead of it.
        before = min(filter.window // 2 + 3 * abs(filter.shift) + math.ceil(filter.fwhm), lobes.before)
        trained = train(
            stretches,
            decimated_lobes(lobes, step),
            before // step,
            filter.fwhm / step,
            self.min_pulses,
            self.margin,
        )
        if trained is None:
            channel.warn(
                f"Found fewer than {self.min_pulses} large pulses with three unbroken windows round them, "
                "so nothing is subtracted and the veto stands."
            )
            return Subtraction(None, 0)
        remover, count = trained
        channel.note(f"Learnt {len(remover.model.powers)} curves from {count} large pulses.")
        return Subtraction(remover, count)

    @makes_table(
        "events",
        "vetoes",
        reach=_reach,
        adds={"recovered": Column("Whether only the subtraction of a large pulse revealed the event")},
        uses=("amplitude",),
    )
    def subtract(
        self,
        channel: Channel,
        span: Span,
        stream: Stream,
        filtered: Stream,
        events: Table,
        vetoes: Table,
        filter: Filter,
        trigger: Trigger,
        lobes: Lobes,
        shape_model: ShapeModel,
        subtraction: Subtraction,
        faults: Table | None = None,
        heater: Table | None = None,
        loud_noise: Table | None = None,
        pulse: PulseShape | None = None,
    ) -> tuple[Table, Table]:
        if subtraction.remover is None:
            return events.with_columns(recovered=np.zeros(len(events), bool)), vetoes
        maker = EventMaker(channel, stream, filter, trigger, faults, heater, pulse)
        recovery = Recovery(subtraction.remover, filter, lobes, shape_model, maker, loud_noise)
        return recovery.run(span, filtered, events, vetoes)

    @draws("Subtraction of large pulses")
    def draw(
        self,
        figure: Figure,
        filtered: Probe[Stream],
        events: Table,
        vetoes: Table,
        filter: Filter,
        subtraction: Subtraction,
    ) -> None:
        if subtraction.remover:
            draw_subtraction(figure, filtered, events, vetoes, filter, subtraction.remover)


def _stretches(
    events: Probe[Table], filtered: Probe[Stream], filter: Filter, lobes: Lobes
) -> Iterator[Stretch]:
    windows, samples = _SAMPLING.total
    sampling = replace(_SAMPLING, total=(windows, samples // 2 if filter.double else samples))
    for span in sampling.spans(filtered, filter.window):
        if span.segment_stop - span.segment_start > len(lobes.response):
            wider = span.widened(2 * lobes.after, 2 * lobes.after)
            rows, step = events.read(wider), filter.decimation
            loud = unflagged_peaks(rows.where(noise_ratios(rows, filter) > 1), filter)[0]
            peaks = unflagged_peaks(rows, filter)
            yield Stretch(
                decimated(filtered.read(wider), step), *peaks, span.start // step, span.stop // step, loud
            )

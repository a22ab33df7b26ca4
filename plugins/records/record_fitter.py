"""Fits each triggered record over its whole length."""

from __future__ import annotations

from dataclasses import replace
from typing import TYPE_CHECKING, ClassVar

import numpy as np
from pydantic import Field

from chainrun.core import (
    Array,
    Channel,
    ChannelError,
    Column,
    Probe,
    Processor,
    Records,
    Span,
    Status,
    Table,
    draws,
    makes_result,
    makes_table,
    rechecks,
)
from chainrun.plugins.detector import columns
from chainrun.plugins.detector.agreement import usual_misfit
from chainrun.plugins.detector.template import Template
from chainrun.plugins.dsp.intervals import pairs_within
from chainrun.plugins.fitting.columns import OVERLAPS, RESTORED, SCORE, SHAPES
from chainrun.plugins.fitting.free_rise import FreeRise
from chainrun.plugins.fitting.row_fitter import RowFitter
from chainrun.plugins.pulse.energy_scale import stated_scale
from chainrun.plugins.pulse.outline import FEWEST_PULSES, scattered_pulses
from chainrun.plugins.records import plots, refinements
from chainrun.plugins.records.clipping import Clipping
from chainrun.plugins.records.following import followed, sighted
from chainrun.plugins.records.noise_source import find_quiet, noise_rows, record_noise, rows_to_sample
from chainrun.plugins.records.outline import Outline, as_positive
from chainrun.plugins.records.record_noise import RecordNoise
from chainrun.plugins.records.results import RecordFilter, measured, usual_shape
from chainrun.plugins.records.training import train
from chainrun.plugins.variations.finding import warn_of_flat_top

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# A shorter record has no room for a baseline and a pulse; a longer one is taken for a stream.
_LENGTHS = 16, 2**20
# Among fewer, an outlier does not stand out.
_ENOUGH_PULSES = 10

_COLUMNS = (
    columns.EVENTS
    | RESTORED
    | SHAPES
    | OVERLAPS
    | SCORE
    | {
        "record": Column("Place of the record among the channel's, as they are stored"),
        "arrival": Column("Middle of the rise, from the start of the record", "samples"),
        "chi2": Column("Reduced chi-square of the whole record, weighted by the noise"),
        "empty": Column("Whether the record holds no pulse"),
    }
)


class RecordFitter(Processor):
    """Fits a template on a free baseline to each whole record, and makes one row of `events` for each.

    It learns the template, its polarity and the noise's autocorrelation. It flags, and drops no record.
    """

    step_version: ClassVar[int] = 3
    reuses_versions: ClassVar[tuple[int, ...]] = (1, 2)

    input: str = "calibration"
    """The records to take the template from."""
    noise_input: str = "noise"
    """Records or a stream to take the noise from. Of records with pulses it takes the empty ones, or else the
    samples before the trigger."""
    empty_sigmas: float = Field(5.0, gt=0)
    """A record is `empty` if no pulse at the trigger is so many sigmas high."""
    pile_up_sigmas: float = Field(7.0, gt=0)
    """A record has `pile_up` if a second pulse is so many of its sigmas high."""
    variations: bool = True
    """Whether to learn how pulses change with their size and from hit to hit, and to fit each with that."""
    pair_acceptance: float = Field(0.9, gt=0.5, lt=1)
    """The resolving time is that of a cut on `pile_up_score` which keeps this fraction of single pulses."""

    @makes_result("outline", needs={"pulses": "records@{input}", "data": "records@data"})
    def look(self, pulses: Records, data: Records) -> Outline:
        _check_length(data, length := _length(pulses), f"those of '{pulses.input}'")
        if count := scattered_pulses(rows := pulses.sample(rows_to_sample(length), length)):
            raise ChannelError(
                f"the {count} clear pulses of '{pulses.input}' lie anywhere in their records, so no trigger "
                "has placed them. Give triggered records as --input calibration=PATH, or search these as "
                "pieces of a stream with chains/any_detector.yaml",
                Status.TOO_FEW_PULSES,
            )
        if (outline := Outline.of(rows, pulses.input)) is None:
            raise _too_few_pulses(pulses)
        return outline

    @makes_result("record_noise", needs={"records": "records@{noise_input}", "data": "records@data"})
    def learn_noise(self, channel: Channel, records: Records, data: Records, outline: Outline) -> RecordNoise:
        rows, name = noise_rows(records, len(outline.shape)), f"'{records.input}'"
        if records.input == data.input != outline.input:
            # The pulses that must be kept out may have another sign or place than those of the calibration.
            outline = Outline.of(rows, data.input) or outline
        return record_noise(channel, rows, find_quiet(rows, outline, name), outline, name)

    @makes_result(
        "filter",
        needs={
            "pulses": "records@{input}",
            "data": "records@data",
            "noise": "record_noise",
            "heater": "heater@data",
        },
        probes=("heater",),
    )
    def design(
        self,
        channel: Channel,
        pulses: Records,
        data: Records,
        outline: Outline,
        noise: RecordNoise,
        heater: Probe[Table] | None = None,
    ) -> RecordFilter:
        length = len(outline.shape)
        rows = pulses.sample(rows_to_sample(length), length)
        clipping = Clipping.of(rows, outline.polarity, noise.repeat_chance)
        rows = rows[np.isfinite(rows).all(axis=1)]
        every, is_clipped = as_positive(rows, outline.polarity)[0], clipping.flags(rows, pulses.limits)
        rows, values = rows[~is_clipped], every[~is_clipped]
        if (trained := train(values, Template(outline.shape), noise.model)) is None:
            raise _too_few_pulses(pulses)
        template, model, count = trained
        tell = channel.note if count >= _ENOUGH_PULSES else channel.warn
        tell(f"The template rests on {count} pulses of '{pulses.input}'.")

        if free_rise := FreeRise.of(values, template, model) if self.variations else None:
            channel.note(
                f"The rise varies from pulse to pulse, in the samples {free_rise.first} to {free_rise.last}. "
                "Where it differs from the template's, only its area counts towards the amplitude."
            )
        elif self.variations and (varied := refinements.with_variations(channel, every, template, model)):
            (template, model), values = varied, every
        if self.variations:
            warn_of_flat_top(channel, template)
        fitter = RowFitter.of(
            template, model, values, channel.rate_hz, self.empty_sigmas, self.pile_up_sigmas, free_rise
        )
        filter = RecordFilter(
            outline=outline,
            shape=(shape := usual_shape(template, model)),
            sigma=noise.filtered_sigma(shape),
            pulses_averaged=count,
            clipping=clipping,
            **vars(fitter),
        )
        filter = refinements.with_heater(channel, filter, data, heater) if heater else filter
        rows = rows[:: len(rows) // refinements.RECORDS_JUDGED + 1]
        refinements.judge_template(channel, filter, fitted := filter.measure(rows, pulses.limits))
        return replace(
            filter,
            usual_misfit=usual_misfit(sighted(rows, np.arange(len(rows)), filter)),
            pairs=refinements.pair_rejection(filter, rows, fitted, self.pair_acceptance),
        )

    @rechecks("filter", needs={"noise": "record_noise"}, always=True)
    def check_fit(
        self, channel: Channel, records: Records, filter: RecordFilter, noise: RecordNoise
    ) -> RecordFilter:
        _check_length(records, filter.window, "the reused ones")
        return followed(channel, records, filter, noise)

    @makes_table("events", reach=lambda filter: filter.window, adds=_COLUMNS)
    def fit(
        self,
        channel: Channel,
        span: Span,
        records: Records,
        filter: RecordFilter,
        heater: Table | None = None,
    ) -> Table:
        first, last = records.overlapping(span)
        rows = measured(records, first, last, lambda some: filter.measure(some, records.limits))
        starts = records.bounds[first:last, 0]
        samples = starts + np.rint(rows["arrival"]).astype(np.int64)
        return Table(
            record=records.numbers(first, last),
            sample=samples,
            time_s=(starts + rows["arrival"]) / channel.rate_hz,
            **rows.columns,
            energy_kev=stated_scale(channel).to_kev(rows["amplitude"]),
            snr=rows["amplitude"] / filter.sigma,
            **_heater_columns(samples, heater, filter),
        )

    @draws("Template, weights and noise", needs={"noise": "record_noise"})
    def draw(self, figure: Figure, filter: RecordFilter, noise: RecordNoise) -> None:
        plots.draw_filter(figure, filter, noise)

    @draws("Some records, by their flags")
    def draw_records(self, figure: Figure, records: Records, filter: RecordFilter) -> None:
        plots.draw_records(figure, records, filter)


def _length(records: Records) -> int:
    length = records.common_length()
    if not _LENGTHS[0] <= length <= _LENGTHS[1] or (len(records) == 1 and length > _LENGTHS[1] // 16):
        raise ChannelError(
            f"'{records.input}' does not hold triggered records, but {len(records)} of {length:,} "
            "samples. Set `records: true`, `axes` or `record_samples` on it; for a stream, use "
            "chains/any_detector.yaml"
        )
    return length


def _check_length(data: Records, length: int, whose: str) -> None:
    if (own := _length(data)) != length:
        raise ChannelError(
            f"the records of '{data.input}' have {own} samples, but {whose} have {length}. Give records of "
            "one length"
        )


def _too_few_pulses(records: Records) -> ChannelError:
    return ChannelError(
        f"it needs {FEWEST_PULSES} unclipped pulses at about the same place in their records, and the "
        f"{len(records)} of '{records.input}' do not show them. Give records with pulses as --input "
        "calibration=PATH; for a stream, use chains/any_detector.yaml",
        Status.TOO_FEW_PULSES,
    )


def _heater_columns(samples: Array, heater: Table | None, filter: RecordFilter) -> dict[str, Array]:
    is_heater, heater_kev = np.zeros(len(samples), bool), np.full(len(samples), np.nan)
    if heater is not None:
        row, flag = pairs_within(samples, heater["sample"], filter.heater_reach, filter.heater_reach)
        is_heater[row], heater_kev[row] = True, heater["energy_kev"][flag]
    return {"heater": is_heater, "heater_kev": heater_kev}

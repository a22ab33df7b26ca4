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
    Processor,
    Records,
    Span,
    Status,
    Table,
    Traces,
    draws,
    makes_result,
    makes_table,
    rechecks,
)
from chainrun.plugins.detector import columns
from chainrun.plugins.detector.agreement import usual_misfit
from chainrun.plugins.detector.template import Template
from chainrun.plugins.dsp.intervals import pairs_within
from chainrun.plugins.fitting.columns import OVERLAPS, RESTORED, SHAPES
from chainrun.plugins.fitting.free_rise import FreeRise
from chainrun.plugins.fitting.least_squares import RecordModel
from chainrun.plugins.fitting.pile_up import misfit
from chainrun.plugins.fitting.row_fitter import RowFitter
from chainrun.plugins.fitting.tails import Tails
from chainrun.plugins.pulse.energy_scale import stated_scale
from chainrun.plugins.pulse.outline import FEWEST_PULSES, scattered_pulses
from chainrun.plugins.records import plots
from chainrun.plugins.records.clipping import Clipping
from chainrun.plugins.records.following import followed, sighted
from chainrun.plugins.records.noise_source import find_quiet, noise_rows, record_noise, rows_to_sample
from chainrun.plugins.records.outline import Outline, as_positive
from chainrun.plugins.records.record_noise import RecordNoise
from chainrun.plugins.records.results import RecordFilter, measured, usual_shape
from chainrun.plugins.records.training import arrival_range, train
from chainrun.plugins.variations.finding import LEAST_SNR, SensorStart, find_variations
from chainrun.plugins.variations.refit import refitted

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# A shorter record has no room for a baseline and a pulse; a longer one is taken for a stream.
_LENGTHS = 16, 2**20
# Among fewer, an outlier does not stand out.
_ENOUGH_PULSES = 10
# A shape that changes with energy leaves a smaller share of a pulse unexplained.
_MOST_MISSED = 0.05
# These show how well the template fits a usual pulse.
_RECORDS_JUDGED = 500

_COLUMNS = (
    columns.EVENTS
    | RESTORED
    | SHAPES
    | OVERLAPS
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

    step_version: ClassVar[int] = 2
    reuses_versions: ClassVar[tuple[int, ...]] = (1,)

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

    @makes_result("outline", needs={"pulses": "records@{input}", "data": "records@data"})
    def look(self, pulses: Records, data: Records) -> Outline:
        _check_length(data, length := _length(pulses), f"those of '{pulses.input}'")
        if count := scattered_pulses(rows := pulses.sample(rows_to_sample(length), length)):
            raise ChannelError(
                f"the {count} clear pulses of '{pulses.input}' lie anywhere in their records, so these were not "
                "triggered on them. Give triggered records as --input calibration=PATH, or search these as "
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
        "filter", needs={"pulses": "records@{input}", "data": "records@data", "noise": "record_noise"}
    )
    def design(
        self, channel: Channel, pulses: Records, data: Records, outline: Outline, noise: RecordNoise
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
        elif self.variations and (varied := _with_variations(channel, every, template, model)):
            (template, model), values = varied, every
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
        rows = rows[:: len(rows) // _RECORDS_JUDGED + 1]
        _judge_template(channel, filter, filter.measure(rows, pulses.limits))
        return replace(filter, usual_misfit=usual_misfit(sighted(rows, np.arange(len(rows)), filter)))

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


def _with_variations(
    channel: Channel, values: Array, template: Template, model: RecordModel
) -> tuple[Template, RecordModel] | None:
    """Return the smallest pulses' template with its variations, and its model, if there are any."""
    values = values[Tails.of(template, model).lowest(values)]
    fit = model.fit(values, LEAST_SNR)
    traces = Traces(values[:, None].astype(float), np.zeros(len(values), np.int64), fit.arrival)
    if (
        found := find_variations(traces, fit.amplitude * ~fit.empty, [SensorStart(template, model.noise)])
    ) is None:
        return None
    found.tell(channel)
    arrivals = refitted(
        traces.where(clear := np.flatnonzero(~fit.empty)[:_RECORDS_JUDGED]),
        fit.amplitude[clear],
        found.template,
        [model.noise],
    ).times
    first, usual, last = arrival_range(
        np.quantile(arrivals, [0.1, 0.5, 0.9]), found.template, values.shape[1]
    )
    times = min(first, model.times[0]), usual, max(last, model.times[-1])
    return found.template, RecordModel.of(found.template, model.noise, values.shape[1], times)


def _judge_template(channel: Channel, filter: RecordFilter, fitted: Table) -> None:
    alone = fitted.where(~(fitted["empty"] | fitted["pile_up"]))
    misfits = misfit(alone["chi2"] * filter.window, filter.window)
    missed = misfits / (misfits + (alone["amplitude"] / filter.model.sigma) ** 2)
    if len(alone) and np.median(missed) > _MOST_MISSED:
        channel.warn(
            f"The template misses {np.median(missed):.0%} of the power of a usual pulse, so amplitudes are "
            "doubtful. The pulses must share one shape and place; for a stream, use chains/any_detector.yaml."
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

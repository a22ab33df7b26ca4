"""Fits each triggered record over its whole length."""

from __future__ import annotations

import math
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np
from pydantic import Field

from chainrun.core import (
    Array,
    Channel,
    ChannelError,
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
from chainrun.plugins.dsp.intervals import pairs_within
from chainrun.plugins.pulse.energy_scale import stated_scale
from chainrun.plugins.pulse.outline import FEWEST_PULSES, common_pulse
from chainrun.plugins.records import plots
from chainrun.plugins.records.clipping import Clipping
from chainrun.plugins.records.noise_source import measure_noise, rows_to_sample
from chainrun.plugins.records.pile_up import PileUpLimit, PileUpSearch, misfit
from chainrun.plugins.records.results import Outline, RecordFilter, RecordNoise, as_positive
from chainrun.plugins.records.template import Template
from chainrun.plugins.records.timing import terms_of_line
from chainrun.plugins.records.training import lead_samples, train

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# Spreads numpy's cost for each call over many records, and still fits the processor's cache.
_SAMPLES_A_BATCH = 2**19
# A shorter record has no room for a baseline and a pulse; a longer one is taken for a stream.
_LENGTHS = 16, 2**20
# Among fewer, an outlier does not stand out.
_ENOUGH_PULSES = 10
# A shape that changes with energy leaves a smaller share of a pulse unexplained.
_MOST_MISSED = 0.05
# The noise's RMS is then 12% off, or the pulses have changed.
_RECORDS_CHECKED, _CHI2_AGREEMENT = 200, 1.25


class RecordFitter(Processor):
    """Fits a template on a free baseline to each whole record, and makes one row of `events` for each.

    It learns the template, its polarity and the noise's autocorrelation. It flags, and drops no record.
    """

    input: str = "calibration"
    """The records to take the template from."""
    noise_input: str = "noise"
    """Records or a stream to take the noise from. Of records with pulses it takes the empty ones, or else the
    samples before the trigger."""
    empty_sigmas: float = Field(5.0, gt=0)
    """A record is `empty` if no pulse at the trigger is so many sigmas high."""
    pile_up_sigmas: float = Field(7.0, gt=0)
    """A record has `pile_up` if another pulse, or the tail of one, is so many of its sigmas high."""

    @makes_result("outline", needs={"pulses": "records@{input}", "data": "records@data"})
    def look(self, pulses: Records, data: Records) -> Outline:
        _check_length(data, length := _length(pulses), f"those of '{pulses.input}'")
        rows = pulses.sample(rows_to_sample(length), length)
        if (found := common_pulse(rows)) is None:
            raise _too_few_pulses(pulses)
        polarity, shape = found
        return Outline(polarity, shape, lead_samples(as_positive(rows, polarity)[0], Template(shape)))

    @makes_result("record_noise", needs={"records": "records@{noise_input}", "data": "records@data"})
    def learn_noise(self, channel: Channel, records: Records, data: Records, outline: Outline) -> RecordNoise:
        return measure_noise(channel, records, data, outline)

    @makes_result(
        "filter", needs={"pulses": "records@{input}", "data": "records@data", "noise": "record_noise"}
    )
    def design(
        self, channel: Channel, pulses: Records, data: Records, outline: Outline, noise: RecordNoise
    ) -> RecordFilter:
        length = len(outline.shape)
        rows = pulses.sample(rows_to_sample(length), length)
        clipping = Clipping.of(rows, outline.polarity, noise.repeat_chance)
        rows = rows[np.isfinite(rows).all(axis=1) & ~clipping.flags(rows, pulses.metadata)]
        values = as_positive(rows, outline.polarity)[0]
        if (trained := train(values, Template(outline.shape), noise.model)) is None:
            raise _too_few_pulses(pulses)
        template, model, count = trained
        tell = channel.note if count >= _ENOUGH_PULSES else channel.warn
        tell(f"The template rests on {count} pulses of '{pulses.input}'.")

        fit, search = model.fit(values, self.empty_sigmas), PileUpSearch.of(template, model)
        snr, misfits = search.snr(fit), misfit(fit.chi2, length)
        limit = PileUpLimit.of(snr, misfits, template.rise)
        alone = ~fit.empty & ~limit.is_passed(snr, misfits, self.pile_up_sigmas)
        missed = misfits[alone] / (misfits[alone] + (fit.amplitude[alone] / model.sigma) ** 2)
        if alone.any() and np.median(missed) > _MOST_MISSED:
            channel.warn(
                f"The template misses {np.median(missed):.0%} of the power of a usual pulse, so amplitudes "
                "are doubtful. The pulses must share one shape and place; for a stream, use "
                "chains/any_detector.yaml."
            )
        shape = template(np.arange(length) - model.times[model.usual])
        filter = RecordFilter(
            outline=outline,
            shape=shape,
            pulses_averaged=count,
            sigma=noise.filtered_sigma(shape),
            model=model,
            timing_terms=terms_of_line(fit.amplitude[alone], fit.arrival[alone]),
            clipping=clipping,
            search=search,
            limit=limit,
            empty_sigmas=self.empty_sigmas,
            pile_up_sigmas=self.pile_up_sigmas,
            rate_hz=channel.rate_hz,
        )
        return replace(filter, usual_chi2=_usual_chi2(filter, data))

    @rechecks("filter", needs={"data": "records@data"})
    def check_fit(self, channel: Channel, data: Records, filter: RecordFilter) -> RecordFilter:
        _check_length(data, filter.window, "the reused ones")
        ratio = _usual_chi2(filter, data) / filter.usual_chi2
        if not 1 / _CHI2_AGREEMENT < ratio < _CHI2_AGREEMENT:
            channel.warn(
                f"The data no longer fit the reused template and noise: their usual chi2 is {ratio:.3g} "
                "times the earlier one. Learn again from a run like this one."
            )
        return filter

    @makes_table("events", reach=lambda filter: filter.window)
    def fit(
        self,
        channel: Channel,
        span: Span,
        records: Records,
        filter: RecordFilter,
        heater: Table | None = None,
    ) -> Table:
        # The last digits of a matrix product depend on its other rows, so batches are anchored to the index.
        size = 2 ** (max(_SAMPLES_A_BATCH // filter.window, 1).bit_length() - 1)
        first, last = records.overlapping(span)
        firsts = range(min(first, len(records) - 1) // size * size, max(last, first + 1), size)
        batches = [(at, min(at + size, len(records))) for at in firsts]
        rows = Table.concat(filter.measure(records.read(*batch), channel.metadata) for batch in batches)
        first, last = batches[0][0], batches[-1][1]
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
            f"the records of 'data' have {own} samples, but {whose} have {length}. Give records of one length"
        )


def _usual_chi2(filter: RecordFilter, records: Records) -> float:
    """That a quarter stay under, which pile-up and the largest pulses do not move."""
    chi2 = filter.measure(records.sample(_RECORDS_CHECKED, filter.window), records.metadata)["chi2"]
    return float(np.quantile(chi2[np.isfinite(chi2)], 0.25)) if np.isfinite(chi2).any() else math.nan


def _too_few_pulses(records: Records) -> ChannelError:
    return ChannelError(
        f"it needs {FEWEST_PULSES} unclipped pulses at about the same place in their records, and the "
        f"{len(records)} of '{records.input}' do not show them. Give records with pulses as --input "
        "calibration=PATH; for a stream, use chains/any_detector.yaml",
        Status.TOO_FEW_PULSES,
    )


def _heater_columns(samples: Array, heater: Table | None, filter: RecordFilter) -> dict[str, Array]:
    """A flag counts within the jitter and a twentieth of a record of the pulse, about as in a stream."""
    is_heater, heater_kev = np.zeros(len(samples), bool), np.full(len(samples), np.nan)
    if heater is not None:
        slack = int(np.ptp(filter.model.times)) + filter.window // 20
        row, flag = pairs_within(samples, heater["sample"], slack, slack)
        is_heater[row], heater_kev[row] = True, heater["energy_kev"][flag]
    return {"heater": is_heater, "heater_kev": heater_kev}

"""What is learned from records beyond one template: its variations, its scale, and how it resolves pairs."""

from dataclasses import replace

import numpy as np

from chainrun.core import Array, Channel, Probe, Records, Span, Table, Traces
from chainrun.plugins.detector.template import Template
from chainrun.plugins.dsp.intervals import pairs_within
from chainrun.plugins.fitting.least_squares import RecordModel
from chainrun.plugins.fitting.pile_up import misfit
from chainrun.plugins.fitting.resolving import PairRejection
from chainrun.plugins.fitting.singles import as_traces
from chainrun.plugins.fitting.tails import Tails
from chainrun.plugins.records.outline import as_positive
from chainrun.plugins.records.results import RecordFilter
from chainrun.plugins.records.training import arrival_range
from chainrun.plugins.variations.finding import LEAST_SNR, SensorStart, find_variations
from chainrun.plugins.variations.heater_curve import with_heater_curve
from chainrun.plugins.variations.refit import refitted

# A shape that changes with energy leaves a smaller fraction of a pulse unexplained.
_MOST_MISSED = 0.05
# This many records show how a usual pulse is fitted.
RECORDS_JUDGED = 500


def with_variations(
    channel: Channel, values: Array, template: Template, model: RecordModel
) -> tuple[Template, RecordModel] | None:
    """Return the smallest pulses' template with its variations, and its model, if there are any."""
    values = values[Tails.of(template, model).lowest(values)]
    fit = model.fit(values, LEAST_SNR)
    traces = as_traces(values, fit.arrival)
    if (
        found := find_variations(traces, fit.amplitude * ~fit.empty, [SensorStart(template, model.noise)])
    ) is None:
        return None
    found.tell(channel)
    arrivals = refitted(
        traces.where(clear := np.flatnonzero(~fit.empty)[:RECORDS_JUDGED]),
        fit.amplitude[clear],
        found.template,
        [model.noise],
    ).times
    first, usual, last = arrival_range(
        np.quantile(arrivals, [0.1, 0.5, 0.9]), found.template, values.shape[1]
    )
    times = min(first, model.times[0]), usual, max(last, model.times[-1])
    return found.template, RecordModel.of(found.template, model.noise, values.shape[1], times)


def judge_template(channel: Channel, filter: RecordFilter, fitted: Table) -> None:
    alone = fitted.where(~(fitted["empty"] | fitted["pile_up"]))
    misfits = misfit(alone["chi2"] * filter.window, filter.window)
    missed = misfits / (misfits + (alone["amplitude"] / filter.model.sigma) ** 2)
    if len(alone) and np.median(missed) > _MOST_MISSED:
        channel.warn(
            f"The template misses {np.median(missed):.0%} of the power of a usual pulse, so amplitudes are "
            "doubtful. The pulses must share one shape and place; for a stream, use chains/any_detector.yaml."
        )


def with_heater(
    channel: Channel, filter: RecordFilter, records: Records, heater: Probe[Table]
) -> RecordFilter:
    """Return the fit whose scale follows the heater pulses among these records, if the sensor saturates."""
    if not filter.template.changes_with_size:
        return filter
    first, last = int(records.bounds[0, 0]), int(records.bounds[-1, 1])
    flags = heater.read(Span(first, last, first, last))
    usual = records.bounds[:, 0] + round(filter.model.times[filter.model.usual])
    flag, index = pairs_within(flags["sample"], usual, filter.heater_reach, filter.heater_reach)
    if len(flag) == 0:
        return filter
    some = np.sort(np.random.default_rng(0).permutation(len(flag))[:RECORDS_JUDGED])
    fitted = filter.measure(records.take(index[some]), records.limits)
    amplitudes = np.where(fitted["pile_up"] | fitted["empty"], np.nan, fitted["amplitude"])
    template = with_heater_curve(channel, filter.template, amplitudes, flags["energy_kev"][flag[some]])
    return replace(filter, template=template)


def pair_rejection(filter: RecordFilter, rows: Array, fitted: Table, acceptance: float) -> PairRejection:
    """Split the clear single pulses among these records, whose columns are `fitted`."""
    is_single = (fitted["amplitude"] > LEAST_SNR * filter.sigma) & ~fitted["pile_up"]
    traces = as_traces(as_positive(rows[is_single], filter.polarity)[0], fitted["arrival"][is_single])

    def judge(pairs: Traces, _: Array) -> tuple[Array, Array]:
        found = filter.fitted(pairs.rows.astype("f4"), np.zeros(len(pairs), bool))
        return found["pile_up_score"], found["pile_up"]

    template, amplitudes = filter.template, fitted["amplitude"][is_single]
    return PairRejection.of(
        traces, amplitudes, filter.sigma, template, [template], judge, acceptance, filter.rate_hz
    )

"""Checks a run's records against the learned fit, and follows a change of their sign or of their place."""

from dataclasses import replace

import numpy as np

from chainrun.core import Array, Channel, Records, Table
from chainrun.plugins.detector.agreement import FEWEST_SIGHTINGS, SHAPE_SNR, Check, parts_of, sightings
from chainrun.plugins.fitting.least_squares import RecordModel
from chainrun.plugins.fitting.row_fitter import RowFitter
from chainrun.plugins.records.clipping import Clipping
from chainrun.plugins.records.outline import as_positive
from chainrun.plugins.records.record_noise import RecordNoise
from chainrun.plugins.records.results import RecordFilter, usual_shape
from chainrun.plugins.records.training import LEAST_SNR, arrival_range

# These give the noise to 4%, and show a change in an eighth of the run.
_MOST_RECORDS, _MOST_SAMPLES, _FEWEST_RECORDS = 1000, 2**20, 100
# Pulses belong to the trigger if this fraction of them lie together. Those that pile up lie anywhere.
_GATHERED = 2 / 3


def checked_indices(records: Records, length: int) -> Array:
    """Return the indices of the records that a check looks at."""
    return records.spread(min(max(_MOST_SAMPLES // length, _FEWEST_RECORDS), _MOST_RECORDS))


def followed(channel: Channel, records: Records, filter: RecordFilter, noise: RecordNoise) -> RecordFilter:
    """Return the fit that suits these records, and warn of each change that it cannot follow."""
    indices = checked_indices(records, filter.window)
    rows, starts = records.take(indices), records.bounds[indices, 0]
    rows, starts = (each[np.isfinite(rows).all(axis=1)] for each in (rows, starts))
    if len(rows) == 0:
        return filter
    check, seen = Check(channel, "the records"), sighted(rows, starts, filter)
    is_inverted = check.is_inverted(seen, "The fit follows that. Check that the change was meant.")
    if is_inverted:
        outline = replace(filter.outline, polarity=-filter.polarity)
        filter = replace(
            filter, outline=outline, clipping=Clipping.of(rows, outline.polarity, noise.repeat_chance)
        )
    if (times := _new_times(seen.where((seen["sign"] < 0) == is_inverted), filter)) is not None:
        before = filter.model.times
        filter = _moved(filter, times, as_positive(rows, filter.polarity)[0], noise)
        channel.note(
            f"In '{records.input}' the pulses rise at the samples {times[0]:.0f} to {times[-1]:.0f} of their "
            f"records, and the learned fit covered {before[0]:.0f} to {before[-1]:.0f}. The fit follows them."
        )
        seen = sighted(rows, starts, filter)
    check.shape(seen, filter.usual_misfit)
    if len(noise.probe) <= filter.outline.lead:
        readings = Table(sample=starts, value=noise.readings(rows))
        check.noise(
            readings,
            noise.reading_error,
            "So `sigma_filtered`, `snr` and `chi2` are off. Learn the noise from a run like this one.",
        )
    return filter


def sighted(rows: Array, starts: Array, filter: RecordFilter) -> Table:
    """Return the `sightings` of the unclipped records that hold a pulse, each with its `arrival`."""
    scan, noise, onset = filter.search.scan, filter.noise, filter.template.onset
    values = as_positive(rows, filter.polarity)[0]
    if len(on_tail := np.flatnonzero(filter.tails.fill_lead(values))):
        values[on_tail] -= filter.tails.of_heights(filter.tails.fitted(values[on_tail], filter.model, 0)[1])
    snr = scan.snr(values, noise)[:, 1:] * (filter.model.sigma / filter.sigma)
    seen = sightings(snr, scan.snr(filter.shape[None], noise)[0, 1:])
    if (is_large := seen["snr"] >= SHAPE_SNR).any():
        # On a free baseline, the filtered pulse depends on its place in the record.
        pulses = filter.template(np.arange(filter.window) - seen["place"][is_large, None] + onset)
        if filter.template.changes_with_size:
            pulses = _at_their_sizes(values[is_large] * seen["sign"][is_large, None], filter, pulses)
        responses = scan.snr(pulses.astype("f4"), noise)[:, 1:]
        seen["misfit"][is_large] = sightings(snr[is_large], responses)["misfit"]
    seen = seen.with_columns(sample=starts, arrival=seen["place"] - onset)
    return seen.where((seen["snr"] > LEAST_SNR) & ~filter.clipping.flags(rows, {}))


def _at_their_sizes(values: Array, filter: RecordFilter, small: Array) -> Array:
    """Return the pulse that is expected in each row at its fitted size, or else the `small` one."""
    fitted = filter.fitted(values.astype("f4"), np.zeros(len(values), bool))
    is_fitted, pulses = fitted["restored"] & (fitted["amplitude"] > 0), small.copy()
    lags = np.arange(filter.window) - fitted["arrival"][is_fitted, None]
    pulses[is_fitted] = filter.template.at_size(lags, fitted["amplitude"][is_fitted])
    return pulses


def _new_times(seen: Table, filter: RecordFilter) -> Array | None:
    """Return the times at which the pulses gather, in order, if the learned fit does not suit them."""
    learned, gathered, has_moved = filter.model.times, [], False
    for times in (part["arrival"] for part in parts_of(seen) if len(part) >= FEWEST_SIGHTINGS):
        near = times[np.abs(times - np.median(times)) <= np.ptp(learned) / 2]
        if len(near) >= _GATHERED * len(times):
            gathered.append(near)
            early, late = np.quantile(near, [0.1, 0.9])
            has_moved |= (
                early < learned[0] + filter.template.rise / 2 or late > learned[-1] - filter.template.rise / 2
            )
    return np.sort(np.concatenate(gathered)) if has_moved else None


def _moved(filter: RecordFilter, times: Array, values: Array, noise: RecordNoise) -> RecordFilter:
    template = filter.template
    model = RecordModel.of(
        template, noise.model, filter.window, arrival_range(times, template, filter.window)
    )
    lead = max(filter.outline.lead + round(model.times[0] - filter.model.times[0]), 1)
    fitter = RowFitter.of(
        template,
        model,
        values,
        filter.rate_hz,
        filter.empty_sigmas,
        filter.pile_up_sigmas,
        filter.free_rise
        and filter.free_rise.moved(round(model.times[model.usual] - filter.model.times[filter.model.usual])),
    )
    outline, shape = replace(filter.outline, lead=lead), usual_shape(template, model)
    return replace(
        filter.with_fitter(fitter), outline=outline, shape=shape, sigma=noise.filtered_sigma(shape)
    )

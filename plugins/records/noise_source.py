"""Decides where in an input the noise of records is measured, and says what that costs."""

import numpy as np

from chainrun.core import Array, Channel, ChannelError, Records, Status
from chainrun.plugins.records.noise_model import filtered_variance
from chainrun.plugins.records.quiet_rows import Quiet, leans, quiet_rows
from chainrun.plugins.records.results import Outline, RecordNoise
from chainrun.plugins.records.template import Template

# Gives sigma to about 1%, in a second or so.
_MOST_ROWS, _MOST_SAMPLES, _ENOUGH_ROWS = 2000, 2**22, 100
# With fewer whole rows, the starts of all the others say more.
_FEWEST_EMPTY = 20
# Well clear of noise, even where the starts of the records show only part of it.
_SURELY_A_PULSE_SIGMAS = 8.0
# Two runs of one detector agree to about this share, besides their statistical errors.
_NOISE_AGREEMENT = 0.1
# Shorter rows show no spectrum.
_SHORTEST_ROW = 8


def rows_to_sample(length: int) -> int:
    return min(_MOST_ROWS, max(_MOST_SAMPLES // length, _ENOUGH_ROWS))


def measure_noise(channel: Channel, records: Records, data: Records, outline: Outline) -> RecordNoise:
    """From rows that hold no pulse if there are enough, and else from the samples before the pulses."""
    template, name = Template(outline.shape), records.input
    length = min(len(outline.shape), records.longest_segment)
    rows, lead = _positive_rows(records, length, outline), min(outline.lead, length)
    starts = quiet_rows(rows[:, :lead], template, outline.shape) if lead >= _SHORTEST_ROW else None
    quiet = _whole_rows(rows, starts, template, outline) if length > lead else starts
    if quiet is not None:
        channel.note(
            f"Took the noise from {len(quiet.rows)} rows of {length} samples of '{name}' with no pulse."
        )
    elif (quiet := starts) is None:
        raise ChannelError(
            f"'{name}' has too little noise to measure: too few of {len(rows)} rows are quiet, whole or in "
            f"the {lead} samples before the pulse. Give noise records or a stream with --input noise=PATH",
            Status.TOO_FEW_QUIET_WINDOWS,
        )
    count, seen = quiet.rows.shape
    if seen < len(outline.shape):
        where = "samples of each record" if seen == length else "samples before the trigger"
        channel.warn(
            f"The noise comes from the {seen} {where} of '{name}', so what is slower than "
            f"{channel.rate_hz / seen:.3g} Hz is not seen. {_slow_share(quiet, outline.shape):.0%} of the "
            "amplitude's variance lies there if the spectrum stays flat; if it rises, sigma_filtered is too "
            "low and the fit is not the best. Give whole noise records or a stream with --input noise=PATH."
        )
    if quiet.had_tails:
        channel.warn(
            f"The records of '{name}' slope as the tails of earlier pulses do. The noise is cleared of that, "
            "but the fit is not: in such records amplitudes read low, and `pile_up` may miss it."
        )
    if count < _FEWEST_EMPTY:
        channel.warn(f"The noise rests on only {count} rows, so sigma_filtered may be {count**-0.5:.0%} off.")
    if starts is not None and name != data.input:
        _compare_with_data(channel, name, starts, quiet, data, outline)
    repeat_chance = float(np.median(np.mean(np.diff(rows[:, : max(lead, _SHORTEST_ROW)]) == 0, axis=1)))
    sigma = float(np.sqrt(quiet.rows.var(axis=1).mean()))
    return RecordNoise(
        quiet.model, quiet.power, _excess(quiet, outline.shape), count, sigma, repeat_chance, channel.rate_hz
    )


def _positive_rows(records: Records, length: int, outline: Outline) -> Array:
    rows = outline.polarity * records.sample(rows_to_sample(length), length).astype(float)
    return np.asarray(rows[np.isfinite(rows).all(axis=1)])


def _compare_with_data(
    channel: Channel, name: str, starts: Quiet, quiet: Quiet, data: Records, outline: Outline
) -> None:
    """Like with like: the starts of the noise's rows, and those of the data's records."""
    rows = _positive_rows(data, len(outline.shape), outline)[:, : starts.rows.shape[1]]
    if (own := quiet_rows(rows, Template(outline.shape), outline.shape)) is None:
        return
    weights = quiet.model.amplitude_filter(outline.shape)
    ratio = np.sqrt(filtered_variance(weights, own.power) / filtered_variance(weights, starts.power))
    if abs(np.log(ratio)) > _NOISE_AGREEMENT + 2 / np.sqrt(min(len(own.rows), len(starts.rows))):
        channel.warn(
            f"Before the trigger, the records of '{data.input}' have {ratio:.2g} times the filtered noise of "
            f"'{name}'. sigma_filtered is that of '{name}'."
        )


def _whole_rows(rows: Array, starts: Quiet | None, template: Template, outline: Outline) -> Quiet | None:
    """The rows with no pulse, unless they are few, or are only the smallest of the pulses."""
    shape, given = outline.shape[: rows.shape[1]], len(rows)
    if starts is not None:
        weights = starts.model.amplitude_filter(shape)
        amplitudes = rows @ weights
        # Only noise is negative, so that side shows its true width.
        sigma = max(np.sqrt(filtered_variance(weights, starts.power)), -np.quantile(amplitudes, 0.16))
        rows = rows[amplitudes < _SURELY_A_PULSE_SIGMAS * sigma]
    if len(rows) < min(_FEWEST_EMPTY, 0.9 * given):
        return None
    quiet = quiet_rows(rows, template, outline.shape)
    return None if quiet is None or leans(quiet.rows @ quiet.model.amplitude_filter(shape)) else quiet


def _excess(quiet: Quiet, shape: Array) -> float:
    """The taper hides some of the slowest noise, which a long tail feels. Whole rows show it, to an error."""
    if quiet.rows.shape[1] < len(shape):
        return 1.0
    weights = quiet.model.amplitude_filter(shape)
    ratio = np.sqrt(np.mean((quiet.rows @ weights) ** 2) / filtered_variance(weights, quiet.power))
    return max(float(ratio * (1 - (2 * len(quiet.rows)) ** -0.5)), 1.0)


def _slow_share(quiet: Quiet, shape: Array) -> float:
    """The share of the amplitude's variance that comes from periods longer than the rows."""
    weights = quiet.model.amplitude_filter(shape)
    frequencies = np.fft.rfftfreq(4 * len(shape))
    power = np.interp(frequencies, np.linspace(0, 0.5, len(quiet.power)), quiet.power)
    passed = power * np.abs(np.fft.rfft(weights, 4 * len(shape))) ** 2
    return float(passed[frequencies < 1 / quiet.rows.shape[1]].sum() / passed.sum())

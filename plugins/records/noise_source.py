"""Decides where in an input the noise of records is measured, and says what that costs."""

from dataclasses import replace

import numpy as np

from chainrun.core import Array, Channel, ChannelError, Records, Status
from chainrun.plugins.detector.fit import Fit
from chainrun.plugins.detector.noise_estimate import filtered_variance
from chainrun.plugins.detector.template import Template
from chainrun.plugins.dsp.robust import mad_sigma
from chainrun.plugins.records.outline import Outline
from chainrun.plugins.records.quiet_rows import FEWEST_WHOLE_ROWS, Quiet, leans, quiet_rows
from chainrun.plugins.records.record_noise import RecordNoise

# Gives sigma to about 1%, in a second or so.
_MOST_ROWS, _MOST_SAMPLES, _ENOUGH_ROWS = 2000, 2**22, 100
# Well clear of noise, even where the starts of the records show only part of it.
_SURELY_A_PULSE_SIGMAS = 8.0
# Shorter rows show no spectrum.
_SHORTEST_ROW = 8


def rows_to_sample(length: int) -> int:
    return min(_MOST_ROWS, max(_MOST_SAMPLES // length, _ENOUGH_ROWS))


def noise_rows(records: Records, length: int) -> Array:
    """Return rows from all over an input that may hold noise. They have `length` samples if it allows."""
    length = min(length, records.longest_segment)
    return records.sample(rows_to_sample(length), length).astype(float)


def find_quiet(rows: Array, outline: Outline, name: str) -> Quiet:
    """Take the rows that hold no pulse if there are enough, and else the samples before the pulses.

    `name` says in a message where the rows are from.
    """
    rows, template, lead = outline.polarity * rows, Template(outline.shape), min(outline.lead, rows.shape[1])
    starts = quiet_rows(rows[:, :lead], template, outline.shape) if lead >= _SHORTEST_ROW else None
    quiet = _whole_rows(rows, starts, template, outline) if rows.shape[1] > lead else starts
    if quiet is None and (quiet := starts) is None:
        raise ChannelError(
            f"{name} has too little noise to measure: too few of {len(rows)} rows are quiet, whole or in "
            f"the {lead} samples before the pulse. Give noise records or a stream with --input noise=PATH",
            Status.TOO_FEW_QUIET_WINDOWS,
        )
    return quiet.resolved(outline.shape) if quiet.rows.shape[1] == len(outline.shape) else quiet


def record_noise(channel: Channel, rows: Array, quiet: Quiet, outline: Outline, name: str) -> RecordNoise:
    """Model the quiet part of the rows, and say what it lacks."""
    count, seen = quiet.rows.shape
    if seen == rows.shape[1]:
        channel.note(f"Took the noise from {count} rows of {seen} samples of {name} with no pulse.")
    if seen < len(outline.shape):
        where = "samples of each record" if seen == rows.shape[1] else "samples before the trigger"
        channel.warn(
            f"The noise comes from the {seen} {where} of {name}, so what is slower than "
            f"{channel.rate_hz / seen:.3g} Hz is not seen. {_slow_share(quiet, outline.shape):.0%} of the "
            "amplitude's variance lies there if the spectrum stays flat; if it rises, its sigma is too "
            "low and the fit is not the best. Give whole noise records or a stream with --input noise=PATH."
        )
    if count < FEWEST_WHOLE_ROWS:
        channel.warn(
            f"The noise of {name} rests on only {count} rows, so its sigma may be {count**-0.5:.0%} off."
        )
    lead = min(outline.lead, seen)
    repeats = np.diff(rows[quiet.kept, : max(lead, _SHORTEST_ROW)]) == 0
    return RecordNoise(
        model=quiet.model,
        power=quiet.power,
        lags=quiet.lags,
        excess=_excess(quiet, outline.shape),
        rows=count,
        sigma=float(np.sqrt(quiet.rows.var(axis=1).mean())),
        repeat_chance=float(np.median(repeats.mean(axis=1))),
        rate_hz=channel.rate_hz,
        probe=_probe(quiet, Template(outline.shape), lead) if lead >= _SHORTEST_ROW else np.empty(0),
    )


def _probe(quiet: Quiet, template: Template, lead: int) -> Array:
    """Return weights that measure a pulse in the first `lead` samples, and are blind to a tail."""
    model, tail = quiet.model.shortened(lead), template.tail(lead)
    pulse = template(np.arange(lead) - lead / 2)[None]
    # The powers of the time cover tails that decay otherwise than the template begins to.
    tails = {f"tail{power}": tail * np.linspace(-1, 1, lead) ** power for power in range(3)}
    weights = model.weighed(Fit.of(pulse, model, **tails).residuals[0, 0])
    return np.asarray(weights / mad_sigma(quiet.rows[:, :lead] @ weights))


def _whole_rows(rows: Array, starts: Quiet | None, template: Template, outline: Outline) -> Quiet | None:
    """The rows with no pulse, unless they are few, or are only the smallest of the pulses."""
    shape, kept = outline.shape[: rows.shape[1]], np.flatnonzero(np.isfinite(rows).all(axis=1))
    given = len(kept)
    if starts is not None:
        weights = starts.model.amplitude_filter(shape)
        amplitudes = rows[kept] @ weights
        # Only noise is negative, so that side shows its true width.
        sigma = max(np.sqrt(filtered_variance(weights, starts.lags)), -np.quantile(amplitudes, 0.16))
        kept = kept[amplitudes < _SURELY_A_PULSE_SIGMAS * sigma]
    if len(kept) < min(FEWEST_WHOLE_ROWS, 0.9 * given):
        return None
    quiet = quiet_rows(rows[kept], template, outline.shape)
    if quiet is None or leans(quiet.rows @ quiet.model.amplitude_filter(shape)):
        return None
    return replace(quiet, kept=kept[quiet.kept])


def _excess(quiet: Quiet, shape: Array) -> float:
    """The taper hides some of the slowest noise, which a long tail feels. Whole rows show it, to an error."""
    if quiet.rows.shape[1] < len(shape):
        return 1.0
    weights = quiet.model.amplitude_filter(shape)
    ratio = np.sqrt(np.mean((quiet.rows @ weights) ** 2) / filtered_variance(weights, quiet.lags))
    return max(float(ratio * (1 - (2 * len(quiet.rows)) ** -0.5)), 1.0)


def _slow_share(quiet: Quiet, shape: Array) -> float:
    """The share of the amplitude's variance that comes from periods longer than the rows."""
    weights = quiet.model.amplitude_filter(shape)
    frequencies = np.fft.rfftfreq(4 * len(shape))
    power = np.interp(frequencies, np.linspace(0, 0.5, len(quiet.power)), quiet.power)
    passed = power * np.abs(np.fft.rfft(weights, 4 * len(shape))) ** 2
    return float(passed[frequencies < 1 / quiet.rows.shape[1]].sum() / passed.sum())

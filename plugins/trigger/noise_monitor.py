"""Raises the threshold where the noise is higher than usual, and counts that time as dead."""

import math
from dataclasses import dataclass, replace
from typing import ClassVar

import numpy as np
from pydantic import Field

from chainrun.core import (
    Array,
    Channel,
    Column,
    Probe,
    Processor,
    Result,
    Span,
    Stream,
    Table,
    describes,
    makes_result,
    makes_table,
)
from chainrun.plugins.dsp.intervals import covered, is_largest_within, ragged_ranges, total_length, union
from chainrun.plugins.dsp.multirate import decimated
from chainrun.plugins.filters.linear_filter import Filter
from chainrun.plugins.noise.noise_averager import NoiseSpectrum
from chainrun.plugins.quality.reasons import VetoReason, intervals
from chainrun.plugins.records.results import RecordFilter
from chainrun.plugins.trigger import columns, noise_level as maths
from chainrun.plugins.trigger.dead_time import fault_reach, fault_vetoes
from chainrun.plugins.trigger.lobes import Lobes
from chainrun.plugins.trigger.optimum_trigger import Trigger
from chainrun.plugins.trigger.quiet_spans import trial_spans

# Closer samples of the filtered stream add little, and a peak between these loses only a few percent.
_SAMPLES_A_FWHM = 4
# Every span is filtered this much further to each side, which bounds the longest scale.
_LONGEST_SCALE_SAMPLES = 2**19
# A pulse is masked wherever its lobes may be over this: they then add under 10% to a block's power.
_MASK_SIGMAS = 0.5
# From this height, the shape tells a pulse from a peak of loud noise.
_SHAPED_SIGMAS = 20.0
# A heater pulse is masked as if it were this high, since larger ones show by themselves.
_HEATER_SIGMAS = 5.0
# Small pulses that pile up come in clusters, which move the RMS by about this share.
_PILE_UP_TOLERANCE = 0.5
# Rows of `noise_trace` sum this many blocks: each is good to about 5%.
_BLOCKS_A_ROW = 8 * maths.BLOCKS_A_WINDOW
# Less loud time than this share of the run is only noted.
_WARNING_SHARE = 0.01


@dataclass(frozen=True)
class UsualNoise(Result):
    """How the filtered stream is cut into blocks, and what steady noise gives in them."""

    stride: int
    """One sample in this many is used."""
    samples_a_block: int
    freedom: float
    """The independent samples in a block, by the spectrum."""
    power: float
    """What the blocks show in most of the run, over what the spectrum gives."""
    test: maths.NoiseTest

    @property
    def block(self) -> int:
        return self.stride * self.samples_a_block


@dataclass(frozen=True)
class LoudTime(Result):
    time_s: float

    @describes({"loud_time_s": Column("Time for which the threshold was raised", "s")})
    def summary(self) -> dict[str, float]:
        return {"loud_time_s": self.time_s}


def _mask_reach(usual_noise: UsualNoise, filter: Filter, lobes: Lobes) -> int:
    return max(lobes.after + (2 * maths.BLOCKS_A_WINDOW + 3) * usual_noise.block, fault_reach(filter))


def _reach(usual_noise: UsualNoise, filter: Filter, lobes: Lobes) -> int:
    blocks = max(usual_noise.test.reach, _BLOCKS_A_ROW) + 1
    return blocks * usual_noise.block + _mask_reach(usual_noise, filter, lobes) + abs(filter.shift)


class NoiseMonitor(Processor):
    """Follows the filtered noise along the run, and raises the threshold in step where it is higher.

    That time is dead, with the reason `noise`. Pulses over the raised threshold are kept, with `in_veto` set,
    and every event gets `sigma_local`. On steady noise it changes nothing. It follows `LobeVeto`.
    """

    not_for_records: ClassVar[str] = (
        "It raises the threshold of a trigger. RunHistory follows the noise of records."
    )

    tolerance: float = Field(0.1, ge=0.03, le=10)
    """The smallest relative rise of the noise that counts. At 4.5 sigma, 0.1 lets noise trigger 6 times as
    often as usual."""

    @makes_result(
        "usual_noise",
        needs={"filtered": "filtered@data", "faults": "faults@data", "heater": "heater@data"},
        probes=("faults", "heater"),
    )
    def learn(
        self,
        noise: NoiseSpectrum,
        filter: Filter,
        lobes: Lobes,
        filtered: Probe[Stream],
        faults: Probe[Table],
        heater: Probe[Table] | None = None,
    ) -> UsualNoise:
        cells = max(int(filter.fwhm / _SAMPLES_A_FWHM / filter.decimation), 1)
        stride = cells * filter.decimation
        count = max(round(filter.window / maths.BLOCKS_A_WINDOW / stride), 1)
        freedom = _independent_samples(filter, stride, count)
        tolerance = max(self.tolerance, _PILE_UP_TOLERANCE if noise.pile_up_hz else 0)
        test = maths.NoiseTest(freedom, tolerance, _LONGEST_SCALE_SAMPLES // (stride * count))
        usual = UsualNoise(stride, count, freedom, 1.0, test)
        pieces, margin = [], _mask_reach(usual, filter, lobes)
        for span in trial_spans(filtered, filter.window):
            wider = span.widened(margin, margin)
            dead = fault_vetoes(filtered.channel, span, faults.read(wider), filter)
            flags = heater.read(wider) if heater else None
            powers = _powers(filtered.read(wider), dead, flags, usual, filter, lobes)
            pieces.append(powers.between(span.start // usual.block, span.stop // usual.block).samples)
        # What a pulse leaves outside its mask, and pulses too small to mask, belong to the usual noise. Far
        # more than the spectrum gives is loud, however usual, unless that is known to be pile-up.
        highest = math.inf if noise.pile_up_hz else (1 + self.tolerance) ** 2
        power = min(max(maths.usual_power(pieces), 1), highest)
        freedom = min(freedom, maths.measured_freedom(pieces))
        return replace(usual, power=power, test=replace(test, freedom=freedom))

    @makes_table("loud_noise", "noise_trace", reach=_reach, adds=columns.NOISE)
    def follow(
        self,
        channel: Channel,
        span: Span,
        filtered: Stream,
        faults: Table,
        usual_noise: UsualNoise,
        filter: Filter,
        lobes: Lobes,
        heater: Table | None = None,
    ) -> tuple[Table, Table]:
        dead = fault_vetoes(channel, span, faults, filter)
        powers, block = _powers(filtered, dead, heater, usual_noise, filter, lobes), usual_noise.block
        levels = usual_noise.test.levels(powers.samples / usual_noise.power)
        blocks = np.flatnonzero(levels > 1)
        starts = (powers.start + blocks) * block - filter.shift
        loud = Table(start=starts, stop=starts + block, sigma=filter.sigma * levels[blocks]).coalesced()
        return loud.between(span.segment_start, span.segment_stop), _trace(powers, block, filter.sigma, span)

    @makes_table("events", "vetoes", adds=columns.LOCAL_SIGMA, uses=("amplitude", "in_veto"))
    def sift(
        self, events: Table, vetoes: Table, loud_noise: Table, filter: Filter, trigger: Trigger
    ) -> tuple[Table, Table]:
        events = with_local_sigma(events, loud_noise, filter)
        events = events.with_columns(in_veto=events["in_veto"] | (events["sigma_local"] > filter.sigma))
        dead = intervals(loud_noise["start"], loud_noise["stop"], VetoReason.NOISE)
        kept = events["amplitude"] >= trigger.threshold * noise_ratios(events, filter)
        return events.where(kept), Table.concat([vetoes, dead])

    @makes_result("loud_time")
    def sum_up(self, channel: Channel, loud_noise: Table, filter: Filter) -> LoudTime:
        loud = total_length(loud_noise["start"], loud_noise["stop"])
        if loud:
            tell = channel.warn if loud > _WARNING_SHARE * channel.recorded_samples else channel.note
            tell(
                f"The noise is not steady: for {loud / channel.rate_hz:.6g} s "
                f"({loud / channel.recorded_samples:.1%} of the run) it is higher, by a factor of up to "
                f"{loud_noise['sigma'].max() / filter.sigma:.2g}. The threshold rises with it there, and "
                "that time is dead."
            )
        return LoudTime(loud / channel.rate_hz)


def with_local_sigma(events: Table, loud_noise: Table, filter: Filter) -> Table:
    """Adds `sigma_local`. The rows of `loud_noise` are in order, and do not overlap."""
    row = np.searchsorted(loud_noise["stop"], events["sample"], side="right")
    is_loud = covered(events["sample"], loud_noise["start"], loud_noise["stop"])
    sigmas = np.append(loud_noise["sigma"], filter.sigma)
    return events.with_columns(sigma_local=sigmas[np.where(is_loud, row, -1)])


def noise_ratios(events: Table, filter: Filter | RecordFilter) -> Array:
    """Each event's local noise over the usual one, which is 1 in a chain with no `NoiseMonitor`."""
    return np.asarray(
        events["sigma_local"] / filter.sigma if "sigma_local" in events else np.ones(len(events))
    )


def _independent_samples(filter: Filter, stride: int, count: int) -> float:
    """How many independent squares the mean square of `count` samples, `stride` apart, is worth."""
    covariance = np.fft.irfft(filter.noise_power, filter.window)[: filter.window // 2 : stride]
    return float(count / (2 * np.sum((covariance / covariance[0]) ** 2) - 1))


def _powers(
    filtered: Stream, dead: Table, heater: Table | None, usual: UsualNoise, filter: Filter, lobes: Lobes
) -> Stream:
    """The mean square of each whole block over sigma_f squared, or NaN near a pulse or a fault."""
    block, count = usual.block, usual.samples_a_block
    cells, step = decimated(filtered, filter.decimation), usual.stride // filter.decimation
    first = -(-cells.start // (step * count))
    powers, tops = maths.block_powers(
        cells.samples[first * step * count - cells.start :], step, count, filter.sigma
    )
    middles = (np.arange(len(powers)) + first) * block + block // 2 - filter.shift

    def mask(starts: Array, stops: Array) -> None:
        firsts, lasts = np.searchsorted(middles, union(starts, stops))
        powers[ragged_ranges(firsts, lasts - firsts)[1]] = np.nan

    mask(dead["start"] - block // 2, dead["stop"] + block // 2)
    is_pulse = maths.holds_pulse(powers, tops, usual.freedom)
    # Among many large pulses none stands out, but each still has a pulse's shape, which loud noise has not.
    large = np.flatnonzero(tops > _SHAPED_SIGMAS)
    large = large[is_largest_within(large, tops[large], maths.BLOCKS_A_WINDOW // 2) & ~is_pulse[large]]
    places = (first + large[:, None]) * count + np.arange(count)
    peaks = (places[:, 0] + np.abs(cells.samples[places * step - cells.start]).argmax(axis=1)) * usual.stride
    pulses = np.append(np.flatnonzero(is_pulse), large[_is_pulse(filtered, peaks, usual.stride, lobes)])
    flags = np.empty(0, np.int64) if heater is None else heater["sample"]
    places = np.append(middles[pulses], flags)
    before, after = lobes.extents(np.append(tops[pulses], np.full(len(flags), _HEATER_SIGMAS)), _MASK_SIGMAS)
    mask(places - before - block, places + after + block)
    return Stream(first, powers)


def _is_pulse(filtered: Stream, near: Array, slack: int, lobes: Lobes) -> Array:
    """Whether the peak within `slack` of each of these samples has a pulse's shape."""
    length = min(2 * slack + 1, len(filtered))
    starts = np.clip(near - slack, filtered.start, filtered.stop - length)
    rows = filtered.windows(starts, length)
    return ~lobes.is_misshapen(filtered, starts + rows.argmax(axis=1), rows.max(axis=1))


def _trace(powers: Stream, block: int, sigma: float, span: Span) -> Table:
    """The RMS of the noise in groups of blocks, and how many `samples` it rests on."""
    skipped = powers.start % _BLOCKS_A_ROW
    padded = np.pad(powers.samples, (skipped, -powers.stop % _BLOCKS_A_ROW), constant_values=np.nan)
    rows = padded.reshape(-1, _BLOCKS_A_ROW)
    counts = np.isfinite(rows).sum(axis=1)
    starts = (powers.start - skipped + _BLOCKS_A_ROW * np.arange(len(rows))) * block
    return Table(
        sample=np.maximum(starts, span.segment_start),
        sigma=sigma * np.sqrt(np.nansum(rows, axis=1) / np.maximum(counts, 1)),
        samples=counts * block,
    ).where(counts > 0)

"""Corrects the amplitudes of a stream's events for saturation, for the place of the hit and for pile-up."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import TYPE_CHECKING, ClassVar

import numpy as np
from pydantic import Field

from chainrun.core import (
    Array,
    Channel,
    Column,
    Probe,
    Processor,
    Stream,
    Table,
    Traces,
    draws,
    makes_result,
    makes_table,
)
from chainrun.plugins.detector.events import in_batches
from chainrun.plugins.detector.noise_estimate import fit_noise
from chainrun.plugins.detector.template import Template
from chainrun.plugins.dsp.sampling import Sampling
from chainrun.plugins.filters.linear_filter import Filter
from chainrun.plugins.fitting.columns import OVERLAPS, RESTORED, SCORE, SHAPES
from chainrun.plugins.fitting.pile_up import misfit
from chainrun.plugins.fitting.resolving import PairRejection
from chainrun.plugins.fitting.score import ScoreScale
from chainrun.plugins.fitting.sensors_fit import SensorsFit
from chainrun.plugins.modules.module_filter import ModuleFilter
from chainrun.plugins.noise.noise_averager import NoiseSpectrum
from chainrun.plugins.partners.sensor import Sensor
from chainrun.plugins.pulse.average_pulser import PulseShape, template_of
from chainrun.plugins.pulse.energy_scale import stated_scale
from chainrun.plugins.shape.stream_fit import Habits, StreamFit, with_neighbours
from chainrun.plugins.variations import plots
from chainrun.plugins.variations.finding import LEAST_SNR, SensorStart, find_variations
from chainrun.plugins.variations.heater_curve import with_heater_curve

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# A row covers the longest top and this many decay times, and half of that before.
_DECAYS_FITTED = 6
_SHORTEST_SIDE, _PLENTY_OF_ROWS = 16, 200
# These pulses show how lone ones behave, and four times as many teach shape terms.
_PULSES_WANTED, _MOST_SAMPLES = 300, 2**21
_SAMPLING = Sampling(span=(512, 2**20), total=(8192, 2**24))
# An event that the template misses by more than this fraction is a disturbance, and teaches nothing.
_MOST_UNLIKE = 0.35


def _columns(self: PulseFitter) -> dict[str, Column]:
    return RESTORED | SCORE | (SHAPES if self.shapes else {}) | (OVERLAPS if self.overlaps else {})


class PulseFitter(Processor):
    """Fits the raw samples of the events whose filtered amplitude may be wrong, and corrects `amplitude`.

    Those are saturated pulses, pulses whose shape varies, and pulses that overlap. All others keep the
    filter's amplitude, and `snr` always stays the filter's. Every event gets `pile_up_score`.
    """

    not_for_records: ClassVar[str] = "RecordFitter does this for records."

    input: str = "calibration"
    """The stream whose lone pulses it learns from, besides those of `data`."""
    shapes: bool = True
    """Whether to learn how pulses of one size vary, as they do with the place of the hit."""
    overlaps: bool = True
    """Whether to fit the tail of an earlier pulse, and a second pulse, together with each event."""
    pair_acceptance: float = Field(0.9, gt=0.5, lt=1)
    """The resolving time is that of a cut on `pile_up_score` which keeps this fraction of single pulses."""

    @makes_result(
        "stream_fit",
        needs={
            "events": "events@{input}",
            "stream": "stream@{input}",
            "members": "*.stream@{input}",
            "run_events": "events@data",
            "run_stream": "stream@data",
            "run_members": "*.stream@data",
        },
        probes=("events", "run_events"),
    )
    def learn(
        self,
        channel: Channel,
        pulse: PulseShape,
        noise: NoiseSpectrum,
        filter: Filter,
        events: Probe[Table],
        stream: Probe[Stream],
        run_events: Probe[Table],
        run_stream: Probe[Stream],
        members: Mapping[str, Probe[Stream]] | None = None,
        run_members: Mapping[str, Probe[Stream]] | None = None,
    ) -> StreamFit:
        fit, wanted = _plain_fit(channel, pulse, noise, filter), _PULSES_WANTED * (4 if self.shapes else 1)
        own, run = members or {channel.role: stream}, run_members or {channel.role: run_stream}
        traces, found = _lone_pulses(fit, events, own, pulse.window, wanted)
        if events.channel.input != run_events.channel.input:
            # The run's own pulses cover its energies, and serve alone if the calibration is of short records.
            more, rows = _lone_pulses(fit, run_events, run, pulse.window, _PULSES_WANTED)
            traces, found = Traces.concat([traces, more]), Table.concat([found, rows])
        heights = found["amplitude"]
        if self.shapes or (template_of(pulse).variations and len(fit.fit.sensors) > 1):
            fit = _with_variations(channel, fit, traces, heights, self.shapes)
        if fit.fit.template.changes_with_size:
            heated, found = _lone_pulses(fit, run_events, run, pulse.window, wanted, of_heater=True)
            sizes = fit.lone(heated, found["amplitude"])["amplitude"]
            template = with_heater_curve(channel, fit.fit.template, sizes, found["heater_kev"])
            fit = replace(fit, fit=replace(fit.fit, template=template))
        return self._with_lone_pulses(channel, fit, traces, heights)

    def _with_lone_pulses(
        self, channel: Channel, fit: StreamFit, traces: Traces, heights: Array
    ) -> StreamFit:
        lone = fit.lone(traces, heights)
        scale = ScoreScale.of(lone["pair_snr"], lone["amplitude"], lone["time"])
        fit, traces = replace(fit, score_scale=scale), replace(traces, times=lone["time"])
        if self.overlaps or fit.fit.template.variations:
            step = slice(None, None, len(traces) // _PULSES_WANTED + 1)
            some, sizes = traces.where(step), heights[step]
            fitted, rough = fit.fit.fitted(some, sizes, np.zeros(len(some), bool)), fit.rough_fit(some)
            usual = Table(amplitude=sizes, gain=sizes / fitted["amplitude"], chi2=fitted["chi2"])
            fit = replace(fit, habits=Habits.of(usual.with_columns(rough_chi2=rough.chi2 / rough.degrees)))

        def judge(pairs: Traces, amplitudes: Array) -> tuple[Array, Array]:
            found = fit.lone(pairs, amplitudes)
            scores = scale.scores(found["pair_snr"], found["amplitude"], found["time"])
            return scores, np.zeros(len(pairs), bool)

        template, shapes = fit.fit.template, [each.pulse for each in fit.fit.sensors.values()]
        parts = fit.fit.sigma, template, shapes, judge, self.pair_acceptance, channel.rate_hz
        return replace(fit, pairs=PairRejection.of(traces, lone["amplitude"], *parts))

    @makes_table(
        "events",
        reach=lambda filter: len(filter.response) + filter.window,
        needs={"members": "*.stream"},
        adds=_columns,
    )
    def fit(
        self,
        channel: Channel,
        events: Table,
        stream: Stream,
        filter: Filter,
        stream_fit: StreamFit,
        members: Mapping[str, Stream] | None = None,
    ) -> Table:
        if not np.array_equal(signs := _signs(filter), stream_fit.signs):
            stream_fit = replace(stream_fit, signs=signs)
        streams, length = members or {channel.role: stream}, stream_fit.fit.length * len(stream_fit.signs)
        found = in_batches(
            with_neighbours(events, filter),
            length,
            lambda some: stream_fit.measured(streams, some, self.overlaps),
        )
        amplitudes = found["amplitude"]
        found = found.with_columns(pile_up_delay_s=found["pile_up_delay"] / channel.rate_hz)
        return events.with_columns(
            amplitude=amplitudes,
            energy_kev=stated_scale(channel).to_kev(amplitudes),
            saturated=events["saturated"] | (amplitudes >= stream_fit.fit.template.saturates_from),
            **{name: found[name] for name in _columns(self)},
        )

    @draws("Pulses by size, and the resolution")
    def draw(self, figure: Figure, channel: Channel, events: Table, stream_fit: StreamFit) -> None:
        fit, is_particle = stream_fit.fit, ~events["heater"]
        plots.draw_variations(
            figure, fit.template, fit.noises, fit.length, events.where(is_particle), channel
        )

    @draws("Close pairs")
    def draw_pairs(self, figure: Figure, events: Table, stream_fit: StreamFit) -> None:
        stream_fit.pairs.draw(figure, events)


def _plain_fit(channel: Channel, pulse: PulseShape, noise: NoiseSpectrum, filter: Filter) -> StreamFit:
    """Return the fit with what is known before any event has been looked at."""
    template, window = template_of(pulse), pulse.window
    largest = template.at_size(
        np.arange(window)[None], template.variations.amplitudes[-1] if template.variations else 1
    )
    top = int(np.count_nonzero(largest > largest.max() / 2))
    after = max(min(top + round(_DECAYS_FITTED * template.late_decay), window), _SHORTEST_SIDE)
    before = max(min(after // 2 - 4 * template.onset, window // 2), _SHORTEST_SIDE)

    def start(own: Template, spectrum: NoiseSpectrum, *place: float) -> SensorStart:
        # The shortest model that serves makes the fit several times quicker.
        lags = 4 * window * np.fft.irfft(spectrum.model.spectrum(4 * window))[: (before + after) // 2]
        return SensorStart(own, fit_noise(lags, _PLENTY_OF_ROWS, own(np.arange(-before, after))), *place)

    sensors = {channel.role: start(template, noise)}
    for role, each in _partners(filter).items():
        sensors[role] = start(each.template, each.noise, each.height, each.delay)
    fit = SensorsFit(template, sensors, before + after, filter.sigma)
    return StreamFit(fit, _signs(filter), before)


def _partners(filter: Filter) -> dict[str, Sensor]:
    return dict(list(filter.sensors.items())[1:]) if isinstance(filter, ModuleFilter) else {}


def _signs(filter: Filter) -> Array:
    """Return the polarity that each sensor has in this run, which may differ from what was learned."""
    return np.array([filter.polarity, *(each.pulse.polarity for each in _partners(filter).values())])


def _lone_pulses(
    fit: StreamFit,
    events: Probe[Table],
    streams: Mapping[str, Probe[Stream]],
    window: int,
    wanted: int,
    of_heater: bool = False,
) -> tuple[Traces, Table]:
    """Return the traces and the rows of clear events that have no neighbour."""
    wanted = min(wanted, _MOST_SAMPLES // (fit.fit.length * len(fit.signs)) + 32)
    parts, rows, count = list[Traces](), list[Table](), 0
    for span in _SAMPLING.spans(events, window):
        if parts and span.segment_stop - span.segment_start < window + fit.fit.length:
            continue  # A triggered record leaves no room for a row beside its dead ends.
        found = events.read(wider := span.widened(2 * window, 2 * window))
        gaps = np.diff(found["sample"], prepend=wider.start - window // 2, append=wider.stop)
        is_lone = (gaps[:-1] > 3 * fit.before) & (gaps[1:] > fit.fit.length - fit.before)
        is_lone &= (found["sample"] >= span.start) & (found["sample"] < span.stop)
        is_lone &= found["heater"] == of_heater
        found = found.where(is_lone & (found["amplitude"] > LEAST_SNR * fit.fit.sigma))
        found = found.where(slice(wanted - count))
        traces = fit.traces({role: streams[role].read(wider) for role in fit.fit.sensors}, found["sample"])
        is_usable = _are_pulses(fit, traces)
        parts.append(traces.where(is_usable))
        rows.append(found.where(is_usable))
        if (count := count + len(rows[-1])) >= 0.9 * wanted:
            break
    traces = Traces.concat(parts)
    if len(traces):
        # A partner may have the other sign in this input.
        rises = np.median(traces.samples[..., fit.before :].mean(axis=2) - traces.samples[..., 0], axis=0)
        traces.samples[:, 1:] *= np.where(rises[1:] < 0, -1, 1)[:, None]
    return traces, Table.concat(rows)


def _are_pulses(fit: StreamFit, traces: Traces) -> Array:
    """Return which rows are whole, and not unlike a pulse of any size."""
    is_whole = np.asarray(np.isfinite(traces.samples).all(axis=(1, 2)))
    if fit.fit.template.variations:
        return is_whole
    rough = fit.rough_fit(traces)
    return is_whole & (
        misfit(rough.chi2, traces.length) < (_MOST_UNLIKE * rough["size"] / fit.fit.sigma) ** 2
    )


def _with_variations(
    channel: Channel, fit: StreamFit, traces: Traces, heights: Array, with_shapes: bool
) -> StreamFit:
    """Learn a family for each sensor, if the pulses of one size vary or several sensors saturate."""
    sensors, traces = list(fit.fit.sensors.values()), replace(traces, times=fit.linear_test(traces)[1])
    saturates = fit.fit.template.variations is not None
    if saturates and len(sensors) == 1:
        chi2 = fit.fit.fitted(traces, heights, np.zeros(len(traces), bool))["chi2"]
        if len(chi2) == 0 or not np.median(misfit(chi2 * traces.length, traces.length)) > 0:
            return fit
    found = find_variations(traces, heights, sensors, with_shapes, only_with_shapes=not saturates)
    if found is None or (saturates and not found.variations.changes_with_size):
        return fit
    found.tell(channel)
    corrects = found.has_line or found.variations.changes_with_size
    return replace(
        fit, fit=replace(fit.fit, template=found.template).timed(traces, heights), corrects=corrects
    )

"""The fit of a module's triggered records where the pulses saturate or depend on the place of the hit."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from chainrun.core import Array, Channel, Probe, Table, Traces
from chainrun.plugins.fitting.columns import SHAPES
from chainrun.plugins.fitting.sensors_fit import SensorsFit
from chainrun.plugins.modules.record_joint import JointWeights, RecordModule, module_traces
from chainrun.plugins.partners.record_sensor import Pair, first_events
from chainrun.plugins.records.results import RecordFilter
from chainrun.plugins.variations.finding import SensorStart, find_variations

_PULSES_WANTED = 1000


def with_variations(
    channel: Channel,
    module: RecordModule,
    pairs: Mapping[str, Pair],
    filter: RecordFilter,
    heater: Probe[Table] | None,
) -> RecordModule:
    """Add a family for every sensor, if the pulses of the first have shown variations."""
    if filter.template.variations is None:
        return module
    events = first_events(pairs[channel.role].first, filter, heater, _PULSES_WANTED)
    events = events.where(~(events["empty"] | events["pile_up"]) & (events["tail"] == 0))
    traces, weights = module_traces(pairs.values(), events), JointWeights.of(module, filter)
    sensors = {
        role: SensorStart(replace(each.template, variations=None), each.noise.model, each.height, each.delay)
        for role, each in module.sensors.items()
    }
    amplitudes = np.nan_to_num(weights.amplitudes(traces, module))
    found = find_variations(traces := _positive(traces, module), amplitudes, list(sensors.values()))
    if found is None or not (found.has_line or found.variations.changes_with_size):
        return module
    found.tell(channel)
    fit = SensorsFit(found.template, sensors, filter.window, weights.sigma)
    return replace(module, varied=fit.timed(traces.where(amplitudes > 0), amplitudes[amplitudes > 0]))


def varied_columns(module: RecordModule, traces: Traces, events: Table, amplitudes: Array) -> Table:
    """Return the joint `amplitudes`, corrected where the variations matter, and the shape terms."""
    shapes = {name: events[name].copy() for name in SHAPES}
    found = Table(shapes, amplitude=amplitudes, restored=np.zeros(len(events), bool))
    if (fit := module.varied) is None:
        return found
    some = events.where(rows := np.flatnonzero(fit.is_varied(amplitudes)))
    delays = some["pile_up_delay_s"] * next(iter(module.sensors.values())).noise.rate_hz
    seconds = np.column_stack([some["pile_up_amplitude"], some["arrival"] + delays])
    fitted = fit.fitted(_positive(traces.where(rows), module), some["amplitude"], some["tail"] != 0, seconds)
    is_changed = np.abs(fitted["amplitude"] - amplitudes[rows]) > fit.margin
    found["amplitude"][rows[is_changed]], found["restored"][rows] = fitted["amplitude"][is_changed], True
    for name in SHAPES:
        found[name][rows] = fitted[name]
    return found


def _positive(traces: Traces, module: RecordModule) -> Traces:
    """Return the sensors that have pulses, with those made positive."""
    rows = [
        each.polarity * each.course.at(traces.starts)[0][:, None] * traces.sensor(role).rows
        for role, each in module.sensors.items()
    ]
    return replace(traces, samples=np.stack(rows, axis=1), roles=tuple(module.sensors))

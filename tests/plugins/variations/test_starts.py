"""Which rows are kept out of the learning because they hold a second pulse."""

import numpy as np
import pytest

from chainrun.plugins.detector.template import Template
from chainrun.plugins.fitting.singles import as_traces
from chainrun.plugins.variations.starts import has_second_rise
from support import records, sensors

COUNT, LEVEL = 200, 1000


@pytest.mark.parametrize("late", [0, 3])
@pytest.mark.parametrize(
    "sensor", [sensors.linear, sensors.levelling(LEVEL, 3), sensors.with_feedback(LEVEL)]
)
def test_second_pulses_are_found_and_saturated_ones_are_not_even_if_their_time_is_off(sensor, late):
    heights, onsets = np.geomspace(0.1, 4, COUNT) * LEVEL, np.full(COUNT, sensors.ONSET + 0.5)
    is_pair = np.arange(COUNT) % 10 == 0
    seconds = sensors.linear(0.3 * LEVEL * is_pair, onsets + np.resize([200, -60, 250], COUNT))
    rows = sensor(heights, onsets) + seconds + records.noise(COUNT, sensors.LENGTH)
    template = Template(sensors.linear([1.0], [20.0])[0], 1.0)
    traces = as_traces(rows, onsets + template.middle - 20 + late)
    np.testing.assert_array_equal(has_second_rise(traces, template), is_pair)

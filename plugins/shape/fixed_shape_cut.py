"""A cut on the shape indicator that learns nothing, and allows for a shape that changes with energy."""

from pydantic import Field

from chainrun.core import Processor, Table, makes_table
from chainrun.plugins.filters.linear_filter import Filter
from chainrun.plugins.records.results import RecordFilter
from chainrun.plugins.shape import columns
from chainrun.plugins.shape.record_shape import RecordShapeModel
from chainrun.plugins.shape.shape_indicator import ShapeModel
from chainrun.plugins.shape.shape_limit import Ceiling
from chainrun.plugins.trigger.noise_monitor import noise_ratios


class FixedShapeCut(Processor):
    """Adds `pulse_like`: the shape indicator is under a limit that grows with the square of the pulse.

    Real pulses that differ a little from the average one pass as often as injected ones do, so injection
    measures this cut at any energy. No event is dropped.
    """

    limit: float = Field(3.0, gt=0)
    """The limit for the smallest pulses. Noise seldom takes one over 3, and small vibrations start at 4."""
    max_misfit: float = Field(0.01, ge=0, lt=1)
    """Beyond that, the squared residuals may be this share of the pulse's squared samples."""

    @makes_table("events", adds=columns.PULSE_LIKE, uses=("snr", "shape_indicator"))
    def mark(
        self, events: Table, shape_model: ShapeModel | RecordShapeModel, filter: Filter | RecordFilter
    ) -> Table:
        ceiling = Ceiling(self.limit, self.max_misfit * shape_model.of_whole_pulse(filter.sigma))
        limits = ceiling(events["snr"] / noise_ratios(events, filter))
        return events.with_columns(pulse_like=events["shape_indicator"] <= limits)

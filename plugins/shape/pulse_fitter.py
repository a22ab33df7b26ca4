"""Restores the amplitudes of a stream's pulses that are too large for a sensor's linear range."""

from dataclasses import replace
from typing import ClassVar

import numpy as np

from chainrun.core import Channel, Processor, Stream, Table, Traces, makes_table
from chainrun.plugins.detector.events import in_batches
from chainrun.plugins.fitting.columns import RESTORED
from chainrun.plugins.noise.noise_averager import NoiseSpectrum
from chainrun.plugins.pulse.average_pulser import PulseShape
from chainrun.plugins.pulse.energy_scale import stated_scale
from chainrun.plugins.variations.refit import refitted

# The fit covers the longest top that was learned from and this many decay times, and a quarter of that
# before.
_DECAYS_FITTED = 6
# A pulse that leaves more than this fraction of itself unexplained is of another kind, or is piled up.
_MOST_LEFT = 0.15


class PulseFitter(Processor):
    """Fits the raw pulses of a saturating sensor with the shapes of their size, and corrects `amplitude`.

    It changes nothing where AveragePulser has found no saturation, and nothing in the linear range. `snr`
    stays that of the filter.
    """

    not_for_records: ClassVar[str] = "For saturated records, set RecordFitter.variations."

    @makes_table("events", reach=lambda pulse: 2 * pulse.window if pulse.variations else 0, adds=RESTORED)
    def fit(
        self, channel: Channel, events: Table, stream: Stream, pulse: PulseShape, noise: NoiseSpectrum
    ) -> Table:
        restored = np.zeros(len(events), bool)
        if (variations := pulse.variations) is None:
            return events.with_columns(restored=restored)
        template = pulse.template
        largest = template.at_size(np.arange(pulse.window)[None], variations.amplitudes[-1])
        top = int(np.count_nonzero(largest > largest.max() / 2))
        after = min(top + round(_DECAYS_FITTED * template.decay), pulse.window)
        before = min(after // 4 - round(4 * template.onset), pulse.window)

        def amplitudes(some: Table) -> Table:
            traces = Traces.of_stream(stream, some["sample"], before, before + after)
            traces = replace(traces, samples=pulse.polarity * traces.samples)
            refit = refitted(traces, some["amplitude"], template, [noise.model.shortened(before + after)])
            left = np.maximum(refit.chi2 - 1, 0) * traces.length
            is_described = left < (_MOST_LEFT * some["snr"]) ** 2
            return Table(
                amplitude=np.where(is_described, refit.amplitudes, some["amplitude"]), restored=is_described
            )

        found = events["amplitude"].copy()
        if len(rows := np.flatnonzero(found > variations.linear_up_to)):
            fitted = in_batches(events.where(rows), before + after, amplitudes)
            found[rows], restored[rows] = fitted["amplitude"], fitted["restored"]
        saturated = events["saturated"] | (found >= variations.saturates_from)
        return events.with_columns(
            amplitude=found,
            energy_kev=stated_scale(channel).to_kev(found),
            saturated=saturated,
            restored=restored,
        )

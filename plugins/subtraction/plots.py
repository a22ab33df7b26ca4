"""Shows what subtracting a large pulse uncovers, and what it leaves behind."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from chainrun.core import Probe, Stream, Table
from chainrun.plugins.dsp.intervals import largest_within
from chainrun.plugins.dsp.multirate import decimated
from chainrun.plugins.filters.linear_filter import Filter
from chainrun.plugins.report.traces import FILTERED_COLOUR, MARK_COLOUR, RAW_COLOUR, draw_traces, envelope
from chainrun.plugins.subtraction.coarse_grid import interpolated
from chainrun.plugins.subtraction.pulse_remover import PulseRemover
from chainrun.plugins.subtraction.recovery import unflagged_peaks
from chainrun.plugins.subtraction.residue import DEAD_RISE
from chainrun.plugins.trigger.plots import describe

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

# Small, and yet plain to see.
_EXAMPLE_SNR = 12.0


def draw_subtraction(
    figure: Figure,
    filtered: Probe[Stream],
    events: Table,
    vetoes: Table,
    filter: Filter,
    remover: PulseRemover,
) -> None:
    events = events.where(~events["saturated"] & (events["amplitude"] <= remover.residue.highest))
    if len(events) == 0 or events["amplitude"].max() < remover.smallest:
        return
    row = _example(events, filter.window // 2)
    sample, step, window = int(events["sample"][row]), filter.decimation, filter.window
    trace = filtered.around(sample, *(step * (remover.model.length + window // step),) * 2)
    cells = decimated(trace, step)
    pulses, rest = remover.remove(cells, *unflagged_peaks(events.between(trace.start, trace.stop), filter))
    # The recovered pulses go back in, to be seen.
    remover.model.add(rest, pulses.where(pulses["height"] < events["amplitude"][row] / 8), 1)

    example, residue = figure.subplots(1, 2)
    first, last = sample - 3 * window // 4, sample + 5 * window // 4
    positions, values = envelope(trace.between(first, last))
    threshold, shown = remover.residue.threshold, interpolated(rest, step).between(first, last)
    draw_traces(
        example, filter.rate_hz, None, shown, events, vetoes, origin=sample, threshold=threshold, legend=False
    )
    example.lines[0].set_label("after subtraction")
    example.plot(
        (positions - sample) / filter.rate_hz, values, color=RAW_COLOUR, linewidth=0.7, label="before"
    )
    example.set_yscale("symlog", linthresh=10 ** np.ceil(np.log10(2 * threshold)), linscale=2)
    example.set(ylabel="Filtered signal [input units]")
    example.set_title(f"Round a pulse of {describe(events, row)}", fontsize="small")
    example.legend(loc="upper right", fontsize="small")
    _draw_residue(residue, remover, float(events["amplitude"][row]), step / filter.rate_hz)


def _example(events: Table, reach: int) -> int:
    """One of the largest pulses, if possible with a small one recovered beside it."""
    samples, heights = events["sample"], events["amplitude"]
    large = np.argsort(heights)[-max(len(heights) // 20, 1) :]
    small = np.flatnonzero(events["recovered"])
    beside = largest_within(samples[small], samples, heights, reach, reach)
    good = heights[beside] >= heights[large[0]] / 2
    if not good.any():
        return int(large[len(large) // 2])
    return int(beside[good][np.abs(np.log(events["snr"][small[good]] / _EXAMPLE_SNR)).argmin()])


def _draw_residue(axes: Axes, remover: PulseRemover, height: float, cell_s: float) -> None:
    model, residue = remover.model, remover.residue
    pulse = Table(height=[height], phase=[0.0], misfit=[0.0])
    times_s = (np.arange(model.length) - model.before) * cell_s
    size = np.abs(model.terms_of(pulse) @ model.curves)[0] / residue.sigma
    threshold = residue.curves(model, pulse)[0] / residue.sigma
    axes.semilogy(times_s, size, color=RAW_COLOUR, linewidth=0.7, label="size of the subtracted pulse")
    axes.plot(times_s[:: residue.step], threshold, color=FILTERED_COLOUR, label="threshold, with the residue")
    dead = DEAD_RISE * residue.threshold / residue.sigma
    axes.axhline(dead, color=MARK_COLOUR, linewidth=0.8, linestyle=":", label="dead above this")
    axes.set(xlabel="Time from the peak [s]", ylabel="Height [filtered sigma]", ylim=(1, None))
    axes.set_title("What is left of such a pulse", fontsize="small")
    axes.legend(loc="upper right", fontsize="small")

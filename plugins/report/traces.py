"""Raw and filtered samples against time, with trigger marks and vetoed bands."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from chainrun.core import Array, Stream, Table

if TYPE_CHECKING:
    from matplotlib.axes import Axes

RAW_COLOUR, FILTERED_COLOUR, MARK_COLOUR, VETO_COLOUR = "#30363d", "#d1382e", "#1565c0", "#8c959f"

# More than a figure has pixels.
_MOST_COLUMNS = 2000
# More points show nothing new, and slow the report.
_MOST_POINTS = 20_000


def some_rows(rows: Table) -> Table:
    """Rows from all over a table, few enough to draw."""
    return rows.where(slice(None, None, len(rows) // _MOST_POINTS + 1))


def envelope(stream: Stream, columns: int = _MOST_COLUMNS) -> tuple[Array, Array]:
    """Positions and values that draw like the stream: each column's lowest and highest sample, in turn."""
    step = -(-len(stream) // columns)
    if step <= 2:
        return np.arange(stream.start, stream.stop), stream.samples.astype(float)
    firsts = np.arange(0, len(stream), step)
    extremes = [keep.reduceat(stream.samples, firsts) for keep in (np.fmin, np.fmax)]
    middles = stream.start + (firsts + np.append(firsts[1:], len(stream)) - 1) / 2
    return np.repeat(middles, 2), np.column_stack(extremes).astype(float).reshape(-1)


def draw_traces(
    axes: Axes,
    rate_hz: float,
    stream: Stream | None = None,
    filtered: Stream | None = None,
    events: Table | None = None,
    vetoes: Table | None = None,
    *,
    origin: int = 0,
    polarity: int = 1,
    threshold: float | None = None,
    legend: bool = True,
) -> None:
    """Draw one stretch as the paper does. Time runs from the sample `origin`.

    Beside a filtered trace, the raw one is shifted to start at zero and multiplied by `polarity`. A trigger
    is marked at its `sample`, at the height of its `amplitude` if a filtered trace is drawn.
    """
    from matplotlib.collections import PolyCollection

    def seconds(samples: Array) -> Array:
        return np.asarray((samples - origin) / rate_hz)

    if stream is not None and len(stream):
        positions, values = envelope(stream)
        if filtered is not None:
            finite = values[np.isfinite(values)]
            values = polarity * (values - (finite[0] if len(finite) else 0))
        axes.plot(seconds(positions), values, color=RAW_COLOUR, linewidth=0.7, label="raw")
    if filtered is not None and len(filtered):
        positions, values = envelope(filtered)
        axes.plot(seconds(positions), values, color=FILTERED_COLOUR, linewidth=1.0, label="filtered")
    if threshold is not None:
        axes.axhline(threshold, color=MARK_COLOUR, linewidth=0.8, linestyle=":", label="threshold")

    if drawn := [trace for trace in (stream, filtered) if trace is not None and len(trace)]:
        start, stop = min(trace.start for trace in drawn), max(trace.stop for trace in drawn)
        axes.set_xlim((start - origin) / rate_hz, (stop - origin) / rate_hz)
        events, vetoes = (rows.between(start, stop) if rows else None for rows in (events, vetoes))
    if vetoes:
        edges = seconds(np.column_stack([vetoes["start"], vetoes["stop"]]))
        corners = np.dstack([edges[:, [0, 0, 1, 1]], np.tile([0, 1, 1, 0], (len(edges), 1))])
        bands = PolyCollection(list(corners), color=VETO_COLOUR, alpha=0.3, linewidth=0, label="vetoed")
        bands.set(transform=axes.get_xaxis_transform(), zorder=0)
        axes.add_collection(bands, autolim=False)
    if events:
        on_trace = filtered is not None and "amplitude" in events
        axes.plot(
            seconds(events["sample"]),
            events["amplitude"] if on_trace else np.full(len(events), 0.97),
            "v",
            color=MARK_COLOUR,
            markersize=5,
            label="trigger",
            transform=axes.transData if on_trace else axes.get_xaxis_transform(),
        )

    axes.set(xlabel="Time [s]", ylabel="Signal [input units]")
    if legend and axes.get_legend_handles_labels()[0]:
        axes.legend(loc="upper right", fontsize="small")

"""Picks telling stretches of a run and draws them, as in figures 6 and 7 of the paper."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from chainrun.core import Array, Probe, Stream, Table
from chainrun.plugins.filters.linear_filter import Filter
from chainrun.plugins.report.traces import draw_traces

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# Small, and yet plain to see.
_SMALL_SNR = 10.0


def small_and_misshapen(events: Table) -> dict[str, int]:
    """The rows of a typical pulse near threshold and of a plainly nonphysical one, where there are such."""
    # The traces are of the stream as it was recorded, in which these lie on a larger pulse.
    hidden = [events[name] for name in ("in_veto", "recovered") if name in events]
    clear = np.flatnonzero(~np.any([np.zeros(len(events), bool), *hidden], axis=0))
    if len(clear) == 0:
        return {}
    snr = events["snr"]
    small = clear[np.argsort(np.abs(np.log(snr[clear] / _SMALL_SNR)))[:9]]
    if "shape_indicator" not in events:
        return {"A small pulse": int(small[0])}
    shape = events["shape_indicator"]
    chosen = {"A small pulse": int(small[np.argsort(shape[small])[len(small) // 2]])}
    misshapen = clear[(shape[clear] > 5) & (shape[clear] > snr[clear] ** 2 / 100)]
    if len(misshapen):
        chosen["A pulse of the wrong shape"] = int(
            misshapen[np.abs(snr[misshapen] - 3 * _SMALL_SNR).argmin()]
        )
    return chosen


def describe(events: Table, row: int) -> str:
    energy_kev = events["energy_kev"][row]
    size = f"{energy_kev:.4g} keV" if np.isfinite(energy_kev) else f"{events['snr'][row]:.0f} sigma"
    return f"{size}, SI {events['shape_indicator'][row]:.3g}" if "shape_indicator" in events else size


def draw_examples(
    figure: Figure,
    stream: Probe[Stream],
    filtered: Probe[Stream],
    events: Table,
    vetoes: Table,
    filter: Filter,
    threshold: float,
) -> None:
    window = filter.window
    panels: list[tuple[str, int, int, float | None]] = [
        (f"{title}: {describe(events, row)}", int(events["sample"][row]), window // 2, None)
        for title, row in small_and_misshapen(events).items()
    ]
    if len(events) and events["amplitude"].max() > 10 * threshold:
        row = _large(events["amplitude"])
        title = f"A large pulse and its vetoes: {describe(events, row)}"
        panels.append((title, int(events["sample"][row]), 3 * window // 2, 8 * threshold))
    if not panels:
        segments = stream.channel.segments
        panels = [("Noise", int(segments[np.ptp(segments, axis=1).argmax()].mean()), window // 2, None)]
    panel_axes = figure.subplots(1, len(panels), squeeze=False)[0]
    for axes, (title, sample, half, limit) in zip(panel_axes, panels, strict=True):
        trace = filtered.around(sample, half, half)
        raw = stream.around(sample, half, half)
        marks, bands = (table.between(raw.start, raw.stop) for table in (events, vetoes))
        draw_traces(
            axes,
            filter.rate_hz,
            raw,
            trace,
            marks,
            bands,
            origin=sample,
            polarity=filter.polarity,
            threshold=threshold,
            legend=axes is panel_axes[0],
        )
        axes.set_title(title.replace(": ", "\n"), fontsize="small")
        if limit:
            axes.set_ylim(-limit, limit)


def _large(amplitudes: Array) -> int:
    """A typical one of the largest, and not a freak."""
    largest = np.argsort(amplitudes)[-31:]
    largest = largest[amplitudes[largest] > amplitudes.max() / 4]
    return int(largest[len(largest) // 2])

"""Collects candidate pulses from all over an input, for the steps that learn from them."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from chainrun.core import Array, Probe, Span, Stream
from chainrun.plugins.dsp.averaging import trace_extent
from chainrun.plugins.dsp.sampling import Sampling
from chainrun.plugins.pulse.candidates import Candidate, find_candidates

# A span sets its own noise level for the search, so it must hold many quiet windows.
_SPAN = (128, 2**20)


def search(
    stream: Probe[Stream], window: int, windows: int
) -> Iterator[tuple[Span, Stream, list[Candidate]]]:
    """For each span: the samples round it, and the candidates in it, whose peaks index those samples."""
    before, after = trace_extent(window)
    for span in Sampling(_SPAN, (windows, windows * window), least_span_windows=4).spans(stream, window):
        part = stream.read(span.widened(2 * before, after + before))
        found = list(find_candidates(part.samples, window))
        onsets = [c.peak - 3 * c.rise - 2 for c in found[1:]]
        found = [replace(c, end=end) for c, end in zip(found, onsets, strict=False)] + found[-1:]
        yield span, part, [c for c in found if span.start <= part.start + c.peak < span.stop]


def cut_trace(part: Stream, candidate: Candidate, window: int) -> Array:
    """The candidate as a positive pulse, cut by `trace_extent`, with NaN from the next pulse or hole on."""
    before, after = trace_extent(window)
    first, end = candidate.peak - before, max(candidate.end, candidate.peak + before)
    values = part.samples[max(first, 0) : min(candidate.peak + after, end)].astype(float)
    values = values[: int(np.append(np.isfinite(values), False).argmin())]
    trace = np.full(before + after, np.nan, np.float32)
    trace[max(-first, 0) :][: len(values)] = candidate.sign * (values - values[0]) / candidate.height
    return trace

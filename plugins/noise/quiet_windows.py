"""Collects windows of noise from all over an input."""

from dataclasses import dataclass
from itertools import islice

import numpy as np

from chainrun.core import (
    Array,
    Probe,
    Stream,
    Table,
)
from chainrun.plugins.dsp.filter_design import template
from chainrun.plugins.dsp.intervals import covered
from chainrun.plugins.noise.window_cuts import CUTS, QUIET, classify, roughness
from chainrun.plugins.pulse.average_pulser import PulseShape

# So that the spectrum comes from many parts of the run.
_MOST_WINDOWS_IN_ONE_PLACE = 32
# Bounds the memory that the cuts take.
_SAMPLES_A_BATCH = 2**21
# It gives up on a run in which fewer than one window in this many is quiet.
_MOST_WINDOWS_TRIED_FOR_ONE = 16
# Shows a change of noise that lasts a tenth of the run.
_PLACES_COMPARED = 48
# A line's own swings move the noise level by less than this factor.
_STEADY_WITHIN = 2.0
# Fewer places than this may stand out by their pulses.
_UNSTEADY_SHARE = 0.08
# The spectrum is that of noise which at least this share of the run stays under.
_USUAL_QUANTILE = 2 / 3
# Noise alone then loses about 1% of its windows to all the cuts together.
CUT_SIGMAS = 4.5


@dataclass(frozen=True)
class Steadiness:
    """The usual roughness of the noise, and the shares of the run that are far under and over it."""

    usual: float = 0.0
    calm_share: float = 0.0
    loud_share: float = 0.0

    @classmethod
    def of(cls, stream: Probe[Stream], faults: Probe[Table] | None, window: int) -> "Steadiness":
        length = int(np.clip(4 * window, 1024, 8192))
        places = islice(stream.spans(length, _PLACES_COMPARED * length), 4 * _PLACES_COMPARED)
        found = {
            s: roughness(stream.read(s).samples.astype(float)[None])[0]
            for s in places
            if s.stop - s.start >= 64
        }
        found = {span: level for span, level in found.items() if level > 0}
        # Faults cost more to find than the noise does, and matter only if that differs.
        if faults and found and max(found.values()) > _STEADY_WITHIN * min(found.values()):
            found = {span: level for span, level in found.items() if len(faults.read(span)) == 0}
        levels = np.array(list(found.values()))
        if len(levels) < 5:
            return cls()
        usual = float(np.quantile(levels, _USUAL_QUANTILE, method="lower"))
        shares = np.mean([levels < usual / _STEADY_WITHIN, levels > usual * _STEADY_WITHIN], axis=1)
        return cls(usual, *np.where(shares > _UNSTEADY_SHARE, shares, 0).tolist())

    @property
    def least_roughness(self) -> float:
        """Calmer windows are left out: a threshold that they set would not hold in most of the run."""
        return self.usual / _STEADY_WITHIN if self.calm_share else 0.0


@dataclass(frozen=True)
class QuietWindows:
    """Windows that passed every cut, and how many each cut took."""

    starts: Array
    rows: Array
    """As float32, in multiples of `unit`."""
    unit: float
    rejected: dict[str, int]


def quiet_windows(
    stream: Probe[Stream],
    faults: Probe[Table] | None,
    heater: Probe[Table] | None,
    pulse: PulseShape | None,
    length: int,
    wanted: int,
    least_roughness: float,
    cut_sigmas: float,
) -> QuietWindows:
    """About `wanted` windows of `length` samples, which is at most the pulse's window."""
    matched = template(pulse.shape[pulse.window // 2 - length // 2 :], length) if pulse else None
    tail = pulse.shape[pulse.window // 2 :] if pulse else None
    counts = dict.fromkeys(("heater flag", "unusually low noise", *CUTS), 0)
    batches = _Batches(stream, faults, heater, length, wanted, counts)
    all_starts, all_rows, first_unit = [np.empty(0, np.int64)], [np.empty((0, length), np.float32)], 0.0
    while sum(map(len, all_starts)) < wanted and (batch := batches.next()):
        starts, rows, unit = batch
        too_calm = roughness(rows) * unit < least_roughness
        counts["unusually low noise"] += int(too_calm.sum())
        starts, rows, first_unit = starts[~too_calm], rows[~too_calm], first_unit or unit
        cut = classify(rows, starts, matched, tail, cut_sigmas)
        for index, name in enumerate(CUTS):
            counts[name] += int((cut == index).sum())
        all_starts.append(starts[cut == QUIET])
        all_rows.append(rows[cut == QUIET] * np.float32(unit / first_unit))
    return QuietWindows(np.concatenate(all_starts), np.concatenate(all_rows), first_unit, counts)


class _Batches:
    """Half-overlapping windows, as many at a time as the cuts need to see what is usual."""

    def __init__(
        self,
        stream: Probe[Stream],
        faults: Probe[Table] | None,
        heater: Probe[Table] | None,
        window: int,
        wanted: int,
        counts: dict[str, int],
    ) -> None:
        self._stream, self._faults, self._heater = stream, faults, heater
        self._window, self._counts = window, counts
        self._size = max(min(wanted * 2 // 3, _SAMPLES_A_BATCH // window), 32)
        span_windows = int(np.clip(self._size // 8, 4, _MOST_WINDOWS_IN_ONE_PLACE))
        self._spans = stream.spans(span_windows * window, _MOST_WINDOWS_TRIED_FOR_ONE * wanted * window // 2)

    def next(self) -> tuple[Array, Array, float] | None:
        """Sorted starts, the windows as float32 in some unit, and that unit."""
        window = self._window
        starts, rows = [], []
        for span in self._spans:
            wider = span.widened(0, window)
            bad = self._faults.read(wider) if self._faults else None
            part = self._stream.read(wider)
            first = np.arange(span.start, min(span.stop, part.stop - window + 1), window // 2)
            if bad is not None:
                first = self._unless("bad samples", first, bad["start"] - window, bad["stop"] + window)
            if self._heater:
                flags = self._heater.read(span.widened(window, window))["sample"]
                first = self._unless("heater flag", first, flags - window, flags + window // 8)
            values = part.windows(first, window)
            with np.errstate(invalid="ignore", over="ignore"):
                rows.append(np.subtract(values, values[:, :1], dtype=float).astype(np.float32))
            starts.append(first)
            if sum(map(len, starts)) >= self._size:
                break
        if not sum(map(len, starts)):
            return None
        order = np.argsort(np.concatenate(starts))
        values = np.concatenate(rows)[order]
        sizes = np.abs(values[:, -1])
        sizes = sizes[np.isfinite(sizes) & (sizes > 0)]
        # Amperes squared would underflow in float32. A power of two changes no digit.
        unit = float(2 ** np.round(np.log2(np.median(sizes)))) if len(sizes) else 1.0
        return np.concatenate(starts)[order], values / unit, unit

    def _unless(self, cut: str, starts: Array, bad_starts: Array, bad_stops: Array) -> Array:
        spoiled = covered(starts, bad_starts, bad_stops)
        self._counts[cut] += int(spoiled.sum())
        return np.asarray(starts[~spoiled])

"""A channel's live time, and its figures for the closing table."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING, ClassVar

import numpy as np

from chainrun.core import Channel, Processor, Result, Table, describes, draws, makes_result
from chainrun.plugins.dsp.intervals import total_length
from chainrun.plugins.filters.linear_filter import Filter
from chainrun.plugins.noise.noise_averager import NoiseSpectrum
from chainrun.plugins.protocols import ScaleLike
from chainrun.plugins.pulse.energy_scale import EnergyScale, energy_scale
from chainrun.plugins.quality.reasons import VetoReason
from chainrun.plugins.report.traces import MARK_COLOUR, RAW_COLOUR
from chainrun.plugins.spectra import columns
from chainrun.plugins.trigger.noise_monitor import UsualNoise
from chainrun.plugins.trigger.optimum_trigger import Trigger

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_FAULTS = (
    VetoReason.NOT_FINITE,
    VetoReason.DROPOUT,
    VetoReason.JUMP,
    VetoReason.WRAPPED,
    VetoReason.SENSOR,
    VetoReason.SLIP,
)


@dataclass(frozen=True)
class Exposure(Result):
    """For how long the channel could have triggered at its threshold, and what it saw."""

    live_time_s: float
    recorded_time_s: float
    triggers: int
    sigma_raw: float
    sigma_filtered: float
    threshold: float
    scale: EnergyScale

    @describes(columns.EXPOSURE)
    def summary(self) -> dict[str, float]:
        sizes = {
            "sigma_raw": self.sigma_raw,
            "sigma_filtered": self.sigma_filtered,
            "threshold": self.threshold,
        }
        in_kev = {f"{name}_kev": float(self.scale.to_kev(size)) for name, size in sizes.items()}
        return {"live_time_s": self.live_time_s, "triggers": self.triggers, **in_kev}

    def headline(self) -> dict[str, str]:
        live = (
            f"{self.live_time_s / 3600:.2f} h"
            if self.recorded_time_s >= 3600
            else f"{self.live_time_s:.4g} s"
        )
        return {
            "sigma raw": self.scale.text(self.sigma_raw),
            "sigma filtered": self.scale.text(self.sigma_filtered),
            "threshold": self.scale.text(self.threshold),
            "triggers": str(self.triggers),
            "live time": f"{live} ({self.live_time_s / self.recorded_time_s:.1%})",
        }


class Summary(Processor):
    """Works out the live time, and puts the resolution and threshold in keV where there is a scale."""

    not_for_records: ClassVar[str] = "Records do not show the live time. RecordSummary takes its place."

    @makes_result("exposure")
    def sum_up(
        self,
        channel: Channel,
        events: Table,
        vetoes: Table,
        noise: NoiseSpectrum,
        filter: Filter,
        trigger: Trigger,
        scale: ScaleLike | None = None,
        usual_noise: UsualNoise | None = None,
    ) -> Exposure:
        def dead_samples(rows: Table) -> int:
            return total_length(rows["start"], rows["stop"])

        recorded = channel.recorded_samples
        live = recorded - dead_samples(vetoes.where(vetoes["reason"] != VetoReason.GAP))
        lost = {reason: dead_samples(vetoes.where(vetoes["reason"] == reason)) for reason in VetoReason}
        causes = {
            r: f"{r.name.lower().replace('_', ' ')} {n / channel.rate_hz:.4g} s" for r, n in lost.items() if n
        }
        channel.note(f"Dead time by reason, which may overlap: {', '.join(causes.values())}.")
        if faults := [causes[reason] for reason in _FAULTS if reason in causes]:
            channel.warn(f"Faults in the data were vetoed: {', '.join(faults)}.")
        if silent := lost[VetoReason.SILENT]:
            channel.warn(
                f"For {silent / channel.rate_hz:.4g} s the stream is silent: it has far less noise than the "
                "working detector. That time is dead. A sensor that is off gives this, as does a gap that "
                "was bridged with a line. If the detector did work, lower DataQuality.silent_share."
            )
        if repeated := lost[VetoReason.REPEATED]:
            first_s = vetoes["start"][vetoes["reason"] == VetoReason.REPEATED].min() / channel.rate_hz
            channel.warn(
                f"The stream repeats earlier samples exactly, first near {first_s:.6g} s. That makes "
                f"{repeated / channel.rate_hz:.4g} s dead. A DAQ that writes a stale buffer again gives "
                "this, as do files that overlap. The rows of `vetoes` with the reason 16 say where."
            )
        if noise.loud_share and usual_noise is None:
            channel.warn(
                f"The noise is not steady: it is far higher in about {noise.loud_share:.0%} of the run, "
                "where it will trigger often. Add NoiseMonitor to the chain, after LobeVeto."
            )
        if live < recorded / 2:
            short = (
                " Half a window at each end of a record is dead."
                if lost[VetoReason.EDGE] > recorded / 4
                else ""
            )
            channel.warn(f"Only {live / recorded:.1%} of the recorded time is live.{short}")
        times_s = live / channel.rate_hz, recorded / channel.rate_hz
        sizes = noise.sigma, filter.sigma, trigger.threshold
        return Exposure(*times_s, len(events), *sizes, energy_scale(scale, channel))

    @draws("Spectrum of all triggers")
    def draw(self, figure: Figure, events: Table, exposure: Exposure) -> None:
        sizes, title = exposure.scale.axis(events["amplitude"])
        usable = np.isfinite(sizes) & (sizes > 0)
        if not usable.any():
            return
        whole, low = figure.subplots(1, 2)
        lowest, highest = sizes[usable].min(), sizes[usable].max()
        binnings = (
            np.geomspace(0.9 * lowest, 1.1 * highest, 200),
            np.linspace(0, min(80 * lowest, 1.1 * highest), 200),
        )
        for axes, edges in zip((whole, low), binnings, strict=True):
            for rows, colour, label in (
                (events["heater"], MARK_COLOUR, "heater"),
                (~events["heater"], RAW_COLOUR, "other"),
            ):
                if (counts := np.histogram(sizes[rows & usable], edges)[0]).any():
                    axes.stairs(counts, edges, color=colour, label=label)
            axes.set(xlabel=title, ylabel="Events per bin", yscale="log", ylim=(0.5, None))
        whole.set_xscale("log")
        whole.legend()

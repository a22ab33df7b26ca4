"""Registers the built-in processors, the simulator and the report, as any plugin package would."""

from __future__ import annotations

from chainrun.core import Processor, Reader, hookimpl
from chainrun.plugins.auto_window import AutoWindow
from chainrun.plugins.average_pulser import AveragePulser
from chainrun.plugins.data_quality import DataQuality
from chainrun.plugins.derivative_trigger import DerivativeTrigger
from chainrun.plugins.heater_efficiency import HeaterEfficiency
from chainrun.plugins.histogram import Histogram
from chainrun.plugins.lobe_veto import LobeVeto
from chainrun.plugins.matched_filter import MatchedFilter
from chainrun.plugins.noise_averager import NoiseAverager
from chainrun.plugins.optimum_trigger import OptimumTrigger
from chainrun.plugins.report.hooks import chainrun_draw as chainrun_draw
from chainrun.plugins.report.hooks import chainrun_report as chainrun_report
from chainrun.plugins.select import Select
from chainrun.plugins.shape_indicator import ShapeIndicator
from chainrun.plugins.simulator import Simulator
from chainrun.plugins.summary import Summary


@hookimpl
def chainrun_processors() -> list[type[Processor]]:
    return [
        AutoWindow,
        DataQuality,
        AveragePulser,
        NoiseAverager,
        MatchedFilter,
        OptimumTrigger,
        LobeVeto,
        ShapeIndicator,
        Summary,
        DerivativeTrigger,
        HeaterEfficiency,
        Select,
        Histogram,
    ]


@hookimpl
def chainrun_readers() -> list[type[Reader]]:
    return [Simulator]

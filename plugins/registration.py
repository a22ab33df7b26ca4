"""Registers the built-in processors, the simulator and the report, as any plugin package would."""

from __future__ import annotations

from chainrun.core import Processor, Reader, hookimpl
from chainrun.plugins.auto_window import AutoWindow
from chainrun.plugins.average_pulser import AveragePulser
from chainrun.plugins.coincidence import Coincidence
from chainrun.plugins.data_quality import DataQuality
from chainrun.plugins.derivative_trigger import DerivativeTrigger
from chainrun.plugins.energy_calibrator import EnergyCalibrator
from chainrun.plugins.gain_stabilizer import GainStabilizer
from chainrun.plugins.heater_efficiency import HeaterEfficiency
from chainrun.plugins.histogram import Histogram
from chainrun.plugins.injection_efficiency import InjectionEfficiency
from chainrun.plugins.lobe_veto import LobeVeto
from chainrun.plugins.matched_filter import MatchedFilter
from chainrun.plugins.noise_averager import NoiseAverager
from chainrun.plugins.noise_decorrelator import NoiseDecorrelator
from chainrun.plugins.optimum_trigger import OptimumTrigger
from chainrun.plugins.pulse_subtractor import PulseSubtractor
from chainrun.plugins.report.hooks import chainrun_draw as chainrun_draw
from chainrun.plugins.report.hooks import chainrun_report as chainrun_report
from chainrun.plugins.select import Select
from chainrun.plugins.shape_cut import ShapeCut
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
        PulseSubtractor,
        Summary,
        DerivativeTrigger,
        HeaterEfficiency,
        InjectionEfficiency,
        ShapeCut,
        NoiseDecorrelator,
        GainStabilizer,
        EnergyCalibrator,
        Coincidence,
        Select,
        Histogram,
    ]


@hookimpl
def chainrun_readers() -> list[type[Reader]]:
    return [Simulator]

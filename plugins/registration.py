"""Registers the built-in processors, the simulator and the report, as any plugin package would."""

from __future__ import annotations

from chainrun.core import Processor, Reader, hookimpl
from chainrun.plugins.calibration.energy_calibrator import EnergyCalibrator
from chainrun.plugins.calibration.gain_stabilizer import GainStabilizer
from chainrun.plugins.efficiency.heater_efficiency import HeaterEfficiency
from chainrun.plugins.efficiency.injection_efficiency import InjectionEfficiency
from chainrun.plugins.filters.auto_window import AutoWindow
from chainrun.plugins.filters.matched_filter import MatchedFilter
from chainrun.plugins.noise.noise_averager import NoiseAverager
from chainrun.plugins.noise.noise_decorrelator import NoiseDecorrelator
from chainrun.plugins.pulse.average_pulser import AveragePulser
from chainrun.plugins.quality.data_quality import DataQuality
from chainrun.plugins.report.hooks import chainrun_draw as chainrun_draw, chainrun_report as chainrun_report
from chainrun.plugins.shape.shape_cut import ShapeCut
from chainrun.plugins.shape.shape_indicator import ShapeIndicator
from chainrun.plugins.simulator import Simulator
from chainrun.plugins.spectra.coincidence import Coincidence
from chainrun.plugins.spectra.histogram import Histogram
from chainrun.plugins.spectra.select import Select
from chainrun.plugins.spectra.summary import Summary
from chainrun.plugins.subtraction.pulse_subtractor import PulseSubtractor
from chainrun.plugins.trigger.derivative_trigger import DerivativeTrigger
from chainrun.plugins.trigger.lobe_veto import LobeVeto
from chainrun.plugins.trigger.optimum_trigger import OptimumTrigger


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

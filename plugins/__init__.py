"""The built-in processors, the results that they hand to other steps, and the simulator.

Each name is imported on first use.
"""

from __future__ import annotations

from typing import TYPE_CHECKING

from chainrun.core.lazy import lazy_names

if TYPE_CHECKING:
    from chainrun.plugins.calibration.energy_calibrator import EnergyCalibrator
    from chainrun.plugins.calibration.gain_stabilizer import GainStabilizer
    from chainrun.plugins.efficiency.heater_efficiency import HeaterEfficiency
    from chainrun.plugins.efficiency.injection_efficiency import InjectionEfficiency
    from chainrun.plugins.filters.auto_window import AutoWindow
    from chainrun.plugins.filters.linear_filter import Filter, LinearFilter
    from chainrun.plugins.filters.matched_filter import MatchedFilter
    from chainrun.plugins.noise.noise_averager import NoiseAverager, NoiseSpectrum
    from chainrun.plugins.noise.noise_decorrelator import NoiseDecorrelator
    from chainrun.plugins.pulse.average_pulser import AveragePulser, PulseShape
    from chainrun.plugins.pulse.energy_scale import EnergyScale
    from chainrun.plugins.quality.data_quality import DataQuality
    from chainrun.plugins.quality.reasons import VetoReason
    from chainrun.plugins.shape.shape_cut import ShapeCut
    from chainrun.plugins.shape.shape_indicator import ShapeIndicator
    from chainrun.plugins.simulator import Simulator
    from chainrun.plugins.spectra.coincidence import Coincidence
    from chainrun.plugins.spectra.histogram import Histogram
    from chainrun.plugins.spectra.select import Select
    from chainrun.plugins.spectra.summary import Exposure, Summary
    from chainrun.plugins.subtraction.pulse_subtractor import PulseSubtractor
    from chainrun.plugins.trigger.derivative_trigger import DerivativeTrigger
    from chainrun.plugins.trigger.lobe_veto import LobeVeto
    from chainrun.plugins.trigger.optimum_trigger import OptimumTrigger, Trigger

__all__ = [
    "AutoWindow",
    "AveragePulser",
    "Coincidence",
    "DataQuality",
    "DerivativeTrigger",
    "EnergyCalibrator",
    "EnergyScale",
    "Exposure",
    "Filter",
    "GainStabilizer",
    "HeaterEfficiency",
    "Histogram",
    "InjectionEfficiency",
    "LinearFilter",
    "LobeVeto",
    "MatchedFilter",
    "NoiseAverager",
    "NoiseDecorrelator",
    "NoiseSpectrum",
    "OptimumTrigger",
    "PulseShape",
    "PulseSubtractor",
    "Select",
    "ShapeCut",
    "ShapeIndicator",
    "Simulator",
    "Summary",
    "Trigger",
    "VetoReason",
]

_HOMES = {
    "filters.auto_window": ("AutoWindow",),
    "pulse.average_pulser": ("AveragePulser", "PulseShape"),
    "spectra.coincidence": ("Coincidence",),
    "quality.data_quality": ("DataQuality",),
    "trigger.derivative_trigger": ("DerivativeTrigger",),
    "calibration.energy_calibrator": ("EnergyCalibrator",),
    "calibration.gain_stabilizer": ("GainStabilizer",),
    "efficiency.heater_efficiency": ("HeaterEfficiency",),
    "spectra.histogram": ("Histogram",),
    "efficiency.injection_efficiency": ("InjectionEfficiency",),
    "filters.linear_filter": ("Filter", "LinearFilter"),
    "trigger.lobe_veto": ("LobeVeto",),
    "filters.matched_filter": ("MatchedFilter",),
    "noise.noise_averager": ("NoiseAverager", "NoiseSpectrum"),
    "noise.noise_decorrelator": ("NoiseDecorrelator",),
    "trigger.optimum_trigger": ("OptimumTrigger", "Trigger"),
    "subtraction.pulse_subtractor": ("PulseSubtractor",),
    "quality.reasons": ("VetoReason",),
    "pulse.energy_scale": ("EnergyScale",),
    "spectra.select": ("Select",),
    "shape.shape_cut": ("ShapeCut",),
    "shape.shape_indicator": ("ShapeIndicator",),
    "simulator": ("Simulator",),
    "spectra.summary": ("Exposure", "Summary"),
}

if not TYPE_CHECKING:
    __getattr__ = lazy_names(__name__, _HOMES)

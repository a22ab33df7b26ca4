"""The built-in processors, the results that they hand to other steps, and the simulator.

Each name is imported on first use.
"""

from __future__ import annotations

from typing import TYPE_CHECKING

from chainrun.core.lazy import lazy_names

if TYPE_CHECKING:
    from chainrun.plugins.auto_window import AutoWindow
    from chainrun.plugins.average_pulser import AveragePulser, PulseShape
    from chainrun.plugins.coincidence import Coincidence
    from chainrun.plugins.data_quality import DataQuality
    from chainrun.plugins.derivative_trigger import DerivativeTrigger
    from chainrun.plugins.energy_calibrator import EnergyCalibrator
    from chainrun.plugins.gain_stabilizer import GainStabilizer
    from chainrun.plugins.heater_efficiency import HeaterEfficiency
    from chainrun.plugins.histogram import Histogram
    from chainrun.plugins.injection_efficiency import InjectionEfficiency
    from chainrun.plugins.linear_filter import Filter, LinearFilter
    from chainrun.plugins.lobe_veto import LobeVeto
    from chainrun.plugins.matched_filter import MatchedFilter
    from chainrun.plugins.noise_averager import NoiseAverager, NoiseSpectrum
    from chainrun.plugins.noise_decorrelator import NoiseDecorrelator
    from chainrun.plugins.optimum_trigger import OptimumTrigger, Trigger
    from chainrun.plugins.pulse_subtractor import PulseSubtractor
    from chainrun.plugins.reasons import VetoReason
    from chainrun.plugins.scale import EnergyScale
    from chainrun.plugins.select import Select
    from chainrun.plugins.shape_cut import ShapeCut
    from chainrun.plugins.shape_indicator import ShapeIndicator
    from chainrun.plugins.simulator import Simulator
    from chainrun.plugins.summary import Exposure, Summary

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
    "auto_window": ("AutoWindow",),
    "average_pulser": ("AveragePulser", "PulseShape"),
    "coincidence": ("Coincidence",),
    "data_quality": ("DataQuality",),
    "derivative_trigger": ("DerivativeTrigger",),
    "energy_calibrator": ("EnergyCalibrator",),
    "gain_stabilizer": ("GainStabilizer",),
    "heater_efficiency": ("HeaterEfficiency",),
    "histogram": ("Histogram",),
    "injection_efficiency": ("InjectionEfficiency",),
    "linear_filter": ("Filter", "LinearFilter"),
    "lobe_veto": ("LobeVeto",),
    "matched_filter": ("MatchedFilter",),
    "noise_averager": ("NoiseAverager", "NoiseSpectrum"),
    "noise_decorrelator": ("NoiseDecorrelator",),
    "optimum_trigger": ("OptimumTrigger", "Trigger"),
    "pulse_subtractor": ("PulseSubtractor",),
    "reasons": ("VetoReason",),
    "scale": ("EnergyScale",),
    "select": ("Select",),
    "shape_cut": ("ShapeCut",),
    "shape_indicator": ("ShapeIndicator",),
    "simulator": ("Simulator",),
    "summary": ("Exposure", "Summary"),
}

if not TYPE_CHECKING:
    __getattr__ = lazy_names(__name__, _HOMES)

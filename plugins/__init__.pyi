from .calibration.energy_calibrator import EnergyCalibrator as EnergyCalibrator
from .calibration.gain_stabilizer import GainStabilizer as GainStabilizer
from .detector.fit import Fit as Fit
from .detector.noise_model import NoiseModel as NoiseModel
from .detector.template import Template as Template
from .efficiency.heater_efficiency import HeaterEfficiency as HeaterEfficiency
from .efficiency.injection_efficiency import InjectionEfficiency as InjectionEfficiency
from .filters.auto_window import AutoWindow as AutoWindow
from .filters.classic_filters import BandPassFilter as BandPassFilter, TrapezoidalFilter as TrapezoidalFilter
from .filters.linear_filter import Filter as Filter, LinearFilter as LinearFilter
from .filters.matched_filter import MatchedFilter as MatchedFilter
from .filters.taps import FirFilter as FirFilter, IirFilter as IirFilter
from .lines.line_fitter import LineFitter as LineFitter
from .modules.joint_filter import JointFilter as JointFilter
from .modules.light_amplitude import LightAmplitude as LightAmplitude
from .modules.sensor_amplitudes import SensorAmplitudes as SensorAmplitudes
from .noise.noise_averager import NoiseAverager as NoiseAverager, NoiseSpectrum as NoiseSpectrum
from .noise.noise_decorrelator import NoiseDecorrelator as NoiseDecorrelator
from .protocols import (
    FilterLike as FilterLike,
    NoiseLike as NoiseLike,
    PulseLike as PulseLike,
    ScaleLike as ScaleLike,
    TriggerLike as TriggerLike,
)
from .pulse.average_pulser import AveragePulser as AveragePulser, PulseShape as PulseShape
from .pulse.energy_scale import EnergyScale as EnergyScale
from .quality.data_quality import DataQuality as DataQuality
from .quality.reasons import VetoReason as VetoReason
from .rates.combine import CombineSpectra as CombineSpectra
from .rates.rate_spectrum import RateSpectrum as RateSpectrum
from .records.record_fitter import RecordFitter as RecordFitter
from .records.record_summary import RecordSummary as RecordSummary
from .shape.event_processor import EventProcessor as EventProcessor
from .shape.fixed_shape_cut import FixedShapeCut as FixedShapeCut
from .shape.pulse_fitter import PulseFitter as PulseFitter
from .shape.pulse_parameters import PulseParameters as PulseParameters
from .shape.shape_cut import ShapeCut as ShapeCut
from .shape.shape_indicator import ShapeIndicator as ShapeIndicator
from .shape.waveforms import FilteredWaveforms as FilteredWaveforms, Waveforms as Waveforms
from .simulator import Simulator as Simulator
from .spectra.coincidence import Coincidence as Coincidence
from .spectra.histogram import Histogram as Histogram
from .spectra.run_history import RunHistory as RunHistory
from .spectra.select import Select as Select
from .spectra.summary import Exposure as Exposure, Summary as Summary
from .subtraction.pulse_subtractor import PulseSubtractor as PulseSubtractor
from .trigger.derivative_trigger import DerivativeTrigger as DerivativeTrigger
from .trigger.lobe_veto import LobeVeto as LobeVeto
from .trigger.noise_monitor import NoiseMonitor as NoiseMonitor
from .trigger.optimum_trigger import OptimumTrigger as OptimumTrigger, Trigger as Trigger

# From ADC counts to keV for a whole array: the chain of cuore_lowthr.yaml, with shared noise taken out,
# the gain stabilised, the energy scale found from a source, and coincidences marked.
#
#   chainrun chains/cuore_array.yaml                       a simulated tower of three bolometers
#   chainrun chains/cuore_array.yaml --input data=run.root --input calibration=source.root
#
# The inputs need no energy scale. A channel whose lines cannot be told beyond doubt fails, and says why.

description: The low-threshold chain with decorrelation, gain stabilisation, calibration and coincidences

window: 626   # 5.008 s at 125 Hz. Give samples, a time, or `auto`.

inputs:
  data: {reader: simulator, detector: tower, channels: 3, run: heater_scan, duration: 12 h}
  calibration: {reader: simulator, detector: tower, channels: 3, run: calibration}   # with a Th-232 source

processors:
  - DataQuality
  - AveragePulser: {by_energy: false}   # there is no scale yet, so it takes the cleanest large pulses
  # Uses the channels that the input marks as auxiliary. To name them: {auxiliary: [1001, 1002]}
  - NoiseDecorrelator
  - NoiseAverager
  - MatchedFilter
  - OptimumTrigger
  - LobeVeto
  - NoiseMonitor
  - ShapeIndicator
  - PulseFitter: {shapes: false, overlaps: false}  # restores saturated pulses, and scores close pairs
  - DerivativeTrigger
  # Uses the heater and the lines. If the inputs share no heater pulse, name a line of both: `line: 2614.5 keV`
  - GainStabilizer: {also: standard_events}
  # Looks for Th-232. For another source: {lines: [Co-57, 661.66 keV, 1173.2 keV, 1332.5 keV]}
  - EnergyCalibrator
  - Summary
  - RunHistory
  - HeaterEfficiency
  # The window must cover the jitter of small pulses; `auto` measures it. In a large array, say which crystals
  # are neighbours: {positions: crystals.csv, radius: 8}
  - Coincidence: {window: 32 ms}

# Two or more sensors on one absorber: the chain of cuore_lowthr.yaml on one stream that is filtered from all.
#
#   chainrun chains/two_sensors.yaml                       a simulated crystal with two thermistors
#   chainrun chains/two_sensors.yaml --input data=run.root --input calibration=source.root \
#       --set 'modules=[{first: 1, second: 2, third: 3}]'
#
# See docs/several-sensors.md.

description: The low-threshold chain on the joint filter of several sensors

window: 626   # 5.008 s at 125 Hz, for all sensors. Give samples, a time, or `auto`.

inputs:
  data: {reader: simulator, detector: two_sensors, run: heater_scan}         # the run to trigger on
  calibration: {reader: simulator, detector: two_sensors, run: calibration}  # each sensor's pulse

# A module's rows carry the number of its first channel, and amplitudes are in that channel's units.
modules:
  - {first: 1, second: 2}

processors:
  - DataQuality
  - AveragePulser
  - NoiseAverager
  - JointFilter       # weighs the sensors by their pulses and the cross-spectrum of their noise
  - OptimumTrigger
  - LobeVeto
  - NoiseMonitor
  - ShapeIndicator
  - SensorAmplitudes  # each sensor's own amplitude, and `sensor_misfit`, which is large if only one was hit
  - PulseFitter       # corrects amplitudes for the place of the hit, for saturation and for pile-up
  - Summary
  - RunHistory
  - DerivativeTrigger
  - HeaterEfficiency

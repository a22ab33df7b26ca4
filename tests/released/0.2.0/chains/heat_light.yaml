# A crystal with a light detector, as in CUPID and CRESST: the chain of cuore_lowthr.yaml on the heat channel,
# and the light amplitude at the time of every heat trigger, however small.
#
#   chainrun chains/heat_light.yaml                        a simulated module
#   chainrun chains/heat_light.yaml --input data=run.root --input calibration=source.root \
#       --set 'modules=[{heat: 1, light: 2}, {heat: 3, light: 4}]'
#
# See docs/heat-and-light.md.

description: The low-threshold chain on heat, with the light amplitude of each event

window: 626   # 5.008 s at 125 Hz, for both channels. Give samples, a time, or `auto`.

inputs:
  data: {reader: simulator, detector: heat_light, run: heater_scan}         # the run to trigger on
  calibration: {reader: simulator, detector: heat_light, run: calibration}  # both pulses, and their delay

# The chain triggers on the first channel of each module, and the rows carry its number.
modules:
  - {heat: 1, light: 2}

processors:
  - DataQuality
  - AveragePulser
  - NoiseAverager
  - MatchedFilter
  - OptimumTrigger
  - LobeVeto
  - NoiseMonitor
  - ShapeIndicator
  # - PulseSubtractor  # wins back the dead time round large heat pulses
  - LightAmplitude     # `light_amplitude` and `light_snr`; faults of the light channel are dead time
  - Summary
  - RunHistory
  - DerivativeTrigger
  - HeaterEfficiency
  # - InjectionEfficiency

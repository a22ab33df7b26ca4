# The low-threshold method of Di Domizio, Orio and Vignati, arXiv:1012.1263.
#
#   chainrun chains/cuore_lowthr.yaml                      two simulated bolometers
#   chainrun chains/cuore_lowthr.yaml --input data=run.root --input calibration=source.root
#
# Nothing needs tuning. `chainrun --describe OptimumTrigger` lists a step's options, and
# `--set OptimumTrigger.threshold=5` changes one.

description: Matched filter, trigger, lobe veto, shape indicator and heater efficiency (arXiv:1012.1263)

# M in the paper: 5.008 s at 125 Hz. Give samples, a time, or `auto`.
window: 626

inputs:
  data: {reader: simulator, run: heater_scan}         # the run to trigger on
  calibration: {reader: simulator, run: calibration}  # where the average pulse comes from

processors:
  - DataQuality        # finds dropouts, jumps, clipped pulses and samples that are not finite
  - AveragePulser      # the signal shape, from pulses of 1 to 3 MeV
  - NoiseAverager      # the noise spectrum, from windows with no pulse
  - MatchedFilter      # section 3
  - OptimumTrigger     # section 4: at 4.5 sigma of the filtered noise
  - LobeVeto           # section 4: drops the side lobes of large pulses
  - NoiseMonitor       # raises the threshold where the noise is higher, and counts that time as dead
  - ShapeIndicator     # section 6: near 1 for true pulses
  - PulseFitter: {shapes: false, overlaps: false}  # restores saturated pulses, and scores close pairs
  - Summary            # live time, and the closing table
  - RunHistory         # noise, baseline, rate and live share along the run
  - DerivativeTrigger  # the standard trigger, for comparison
  - HeaterEfficiency   # section 5: both triggers, if the input has heater flags

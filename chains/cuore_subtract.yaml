# The paper's chain (cuore_lowthr.yaml), with the dead time round large pulses won back.
#
#   chainrun chains/cuore_subtract.yaml                    two simulated bolometers
#   chainrun chains/cuore_subtract.yaml --input data=run.root --input calibration=source.root
#
# Events that the paper's veto would have lost have `recovered` set. See docs/subtraction.md.

description: The chain of arXiv:1012.1263, with large pulses subtracted instead of vetoed

# M in the paper: 5.008 s at 125 Hz. Give samples, a time, or `auto`.
window: 626

inputs:
  data: {reader: simulator, run: heater_scan}         # the run to trigger on
  calibration: {reader: simulator, run: calibration}  # the average pulse, and more large pulses to learn from

processors:
  - DataQuality        # finds dropouts, jumps, clipped pulses and samples that are not finite
  - AveragePulser:     # the signal shape, from pulses of 1 to 3 MeV
      saturation: false  # PulseSubtractor learns the shapes of large pulses by itself
  - NoiseAverager      # the noise spectrum, from windows with no pulse
  - MatchedFilter      # section 3
  - OptimumTrigger     # section 4: at 4.5 sigma of the filtered noise
  - LobeVeto           # section 4: drops the side lobes of large pulses
  - NoiseMonitor       # raises the threshold where the noise is higher, and counts that time as dead
  - ShapeIndicator     # section 6: near 1 for true pulses
  - PulseSubtractor    # subtracts the large pulses and triggers again; what it cannot subtract stays vetoed
  - PulseFitter: {shapes: false, overlaps: false}  # the score for close pairs
  - Summary            # live time, and the closing table
  - RunHistory         # noise, baseline, rate and live share along the run
  - DerivativeTrigger  # the standard trigger, for comparison
  - HeaterEfficiency   # section 5: both triggers, if the input has heater flags
  - InjectionEfficiency: {pulses: 100}  # the same without a heater, from pulses added to a copy of the stream
  - ShapeCut: {keep: 0.9}               # `shape_ok`: a limit that keeps this share of true pulses at each energy

# The matched-filter trigger for any detector with pulses of one shape. It assumes no rate, window,
# polarity or energy scale.
#
#   chainrun chains/any_detector.yaml --input data=stream.root
#   chainrun chains/any_detector.yaml --input data=noise.ljh --input calibration=pulses.ljh
#
# For triggered records, see records.yaml.
# `chainrun --inspect FILE` shows how a file is read, and what it still needs to be told.

description: Matched-filter trigger with the window taken from the measured pulse

window: auto

inputs:
  data: {}         # the run to trigger on
  calibration: {}  # a stream or triggered records with large pulses; left out, it is `data`
  noise: {}        # a stream or records with stretches free of pulses; left out, it is `data`

processors:
  - DataQuality       # finds dropouts, jumps, clipped pulses and samples that are not finite
  - AveragePulser:    # the signal shape
      by_energy: false  # from the cleanest large pulses, whatever their energy
  - NoiseAverager:    # the noise spectrum, from windows with no pulse
      input: noise
  - MatchedFilter
  - OptimumTrigger    # at 4.5 sigma; for a fast detector, try `--set OptimumTrigger.false_rate=0.1Hz`
  - LobeVeto          # drops the side lobes of large pulses
  - NoiseMonitor      # raises the threshold where the noise is higher, and counts that time as dead
  - ShapeIndicator    # near 1 for true pulses
  # - PulseParameters # rise and decay time, raw height, baseline slope and more, for each event
  - PulseFitter       # corrects amplitudes for saturation, for the place of the hit and for pile-up
  - Summary           # live time, and the closing table
  - RunHistory        # noise, baseline, rate and live share along the run
  - HeaterEfficiency  # if the input has heater flags
  - InjectionEfficiency:  # the efficiency with no heater, from pulses added to a copy of the stream
      pulses: 100         # of each of 13 amplitudes; raise both numbers for smaller errors
      max_samples: 16000000

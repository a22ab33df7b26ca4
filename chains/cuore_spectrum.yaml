# From raw data to the low-energy spectrum in counts / (keV kg day). See docs/spectrum.md.
#
#   chainrun chains/cuore_spectrum.yaml                    two simulated bolometers
#   chainrun chains/cuore_spectrum.yaml --input data=run.root --input calibration=source.root \
#       --set inputs.data.mass_kg=0.75
#
# The tree `rate_spectrum` has each channel, and all together as channel -1. Its efficiency holds every loss,
# dead time included: divide by nothing else. Add up several runs with combine.yaml.

description: The low-energy spectrum in counts / (keV kg day), with its efficiency and response

window: 626   # 5.008 s at 125 Hz. Give samples, a time, or `auto`.

inputs:
  data: {reader: simulator, run: background, continuum_rate: 10 mHz}   # without `mass_kg`, rates are per detector
  calibration: {reader: simulator, run: calibration}                   # where the average pulse comes from

processors:
  - DataQuality
  - AveragePulser
  - NoiseAverager
  - MatchedFilter
  - OptimumTrigger
  - LobeVeto
  - NoiseMonitor
  - ShapeIndicator
  # - PulseSubtractor  # wins back dead time; see docs/subtraction.md
  - PulseFitter: {shapes: false, overlaps: false}  # restores saturated pulses, and scores close pairs
  # If the input states no `adc_per_kev`, or the gain drifts, switch these on. See docs/array.md.
  # - GainStabilizer
  # - EnergyCalibrator
  - Summary
  - RunHistory
  - FixedShapeCut      # `pulse_like`: false for spikes, vibrations and pile-up
  # For the spectrum of single hits in an array, switch on this step and the cut on `multiplicity`. In a large
  # array, say which crystals are neighbours: {window: auto, positions: crystals.csv, radius: 8}
  # - Coincidence: {window: auto}
  # Change the cuts as you like: the injected pulses go through them too.
  - Select:
      cuts:
        heater: 0      # pulses that the DAQ flagged as the heater's
        saturated: 0   # pulses with a flattened top
        in_veto: 0     # events on another pulse's lobes, or in loud noise
        pulse_like: 1
        # multiplicity: 1   # no neighbour has an event at the same time
  # It counts `events` as they are here, so it comes last.
  - RateSpectrum: {range: [0 keV, 100 keV], bins: 200}

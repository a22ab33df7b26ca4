# The low-energy spectrum, from the events of an earlier output. Nothing is filtered again.
#
#   chainrun chains/spectrum.yaml --input data=cuore_lowthr.root
#
# For several runs give all of their outputs, as data='run*.root', and do not merge them with hadd.
#
# This is a quick look: it corrects for no cut. For a rate in counts / (keV kg day), use cuore_spectrum.yaml.
#
# Each channel's folder gets `spectrum` in counts / (keV d), the plain `spectrum_counts` to fit, and
# `events_cut_flow`. The tree `events` holds the events that pass.

description: Energy spectrum per live time, from the events of an earlier output

inputs:
  data:   # give it with --input data=FILE

processors:
  # The cuts apply in this order, and the report counts what each removes.
  - Select:
      cuts:
        heater: 0      # pulses that the DAQ flagged as the heater's
        saturated: 0   # clipped pulses, whose amplitude is too low
        in_veto: 0     # events in dead time, which the live time leaves out
        # True pulses near threshold have a shape indicator of about 1; spikes and vibrations lie higher.
        # That of true pulses grows with energy, since a fixed error in shape grows against the noise. So one
        # limit holds only at low energy: read it off the earlier run's plot of shape indicator against
        # energy, and raise it, or set it to null, before you widen the range below. On the simulated
        # bolometers this limit keeps about 95% of true pulses up to 100 keV, and none of the Po-210 line.
        shape_indicator: {max: 4}

  # The rate is corrected for dead time, but neither for the trigger's efficiency, which falls near threshold,
  # nor for the true pulses that the shape cut loses. The bins at the threshold also hold noise triggers.
  # Do not divide it by the heater's efficiency, which holds the dead time once more.
  - Histogram:
      column: energy_kev   # with no energy scale, use `amplitude` and a range without units
      range: [0 keV, 100 keV]
      bins: 200
      per_live_time: true
      time_unit: d
      output: spectrum

write: [events]

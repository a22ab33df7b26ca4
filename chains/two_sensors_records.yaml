# Two or more sensors on one absorber, stored as triggered records: one amplitude from a fit to all of them.
#
#   chainrun chains/two_sensors_records.yaml --input data=pulses.h5 --input noise=noise.h5 \
#       --set 'modules=[{first: 0, second: 1, third: 2}]'
#
# See docs/several-sensors.md.

description: Joint least-squares fit of the records of several sensors

inputs:
  data: {}         # the records of all sensors, which must begin together
  noise: {}        # noise records or a stream of all; left out, the noise is taken from `data`
  calibration: {}  # records with the pulses that make the templates; left out, it is `data`

# A module's rows carry the number of its first channel, and amplitudes are in that channel's units.
modules:
  - {first: 1, second: 2}

processors:
  - RecordFitter      # the time, the flags and `fit_amplitude`, from the first channel
  - JointFilter       # weighs the sensors by their pulses and the correlations of their noise
  - SensorAmplitudes  # each sensor's own amplitude, and `sensor_misfit`, which is large if only one was hit
  - RunHistory
  - RecordSummary

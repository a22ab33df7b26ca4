# A crystal with a light detector, stored as triggered records: the fit of records.yaml on the heat channel, and
# the light amplitude at the time of every heat pulse, however small.
#
#   chainrun chains/heat_light_records.yaml --input data=pulses.h5 --input noise=noise.h5 \
#       --set 'modules=[{heat: 0, light: 1}]'
#
# See docs/heat-and-light.md.

description: Least-squares fit of heat records, with the light amplitude of each

inputs:
  data: {}         # the records of both channels
  noise: {}        # noise records or a stream of both; left out, the noise is taken from `data`
  calibration: {}  # records with the pulses that make both templates; left out, it is `data`

# Each record of the first channel makes one event, and the rows carry that channel's number.
modules:
  - {heat: 1, light: 2}

processors:
  - RecordFitter
  - LightAmplitude  # `light_amplitude` and `light_snr`; records are paired by time, or by number with no clock
  - ShapeIndicator
  - RunHistory
  - RecordSummary

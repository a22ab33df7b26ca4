# Triggered records of any detector, each fitted over its whole length: one row of `events` for each record.
#
#   chainrun chains/records.yaml --input data=pulses.ljh --input noise=noise.ljh
#   chainrun chains/records.yaml --input data=pulses.npy --set inputs.data.records=true \
#       --set inputs.data.sample_rate=1MHz
#
# Nothing needs tuning. Records with pile-up, clipping or no pulse are flagged, never dropped.
# See docs/records.md, which also shows how to add gain, keV, cuts and a spectrum.

description: Least-squares fit of whole triggered records

inputs:
  data: {}         # the records to fit
  noise: {}        # noise records or a stream; left out, the empty records or the starts of those of `data`
  calibration: {}  # records with the pulses that make the template; left out, it is `data`

processors:
  - RecordFitter   # amplitude, arrival time, baseline, chi2 and flags
  # - PulseParameters  # rise and decay time, raw height, baseline slope and more
  - RecordSummary  # counts, and the closing table

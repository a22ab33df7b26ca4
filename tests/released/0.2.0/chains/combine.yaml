# Adds the spectra of many runs, from outputs of cuore_spectrum.yaml or of this chain. See docs/campaign.md.
#
#   chainrun chains/combine.yaml --input data='spectra/run*.root'
#
# Each run keeps its own threshold, efficiency and exposure. Do not merge the outputs with hadd.

description: The spectrum of many runs together, and their rate, sigma and threshold run by run

inputs:
  data: {reader: spectra}   # give the files with --input data=PATTERN

processors:
  # To compare the runs' rates over the same energies: {compare: [10 keV, 60 keV]}
  - CombineSpectra

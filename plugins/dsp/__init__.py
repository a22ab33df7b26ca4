"""Functions of arrays that several subjects share: spectra, filters, peaks, intervals and robust statistics.

It uses only the core.
"""

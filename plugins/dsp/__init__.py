"""Functions of arrays that several subjects share: spectra, filters, peaks, intervals and robust statistics.

It uses only the core.
"""

from chainrun.plugins.dsp.spectral_peaks import find_peaks as find_spectral_peaks

__all__ = ["find_spectral_peaks"]

"""Functions of arrays that several subjects share: spectra, filters, peaks, intervals and robust statistics.

Those in `__all__` are for notebooks too. It uses only the core.
"""

from chainrun.plugins.dsp.averaging import average_pulse
from chainrun.plugins.dsp.convolution import apply_filter
from chainrun.plugins.dsp.filter_design import filter_sigma, matched_kernel
from chainrun.plugins.dsp.peaks import find_peaks
from chainrun.plugins.dsp.spectral_peaks import find_peaks as find_spectral_peaks
from chainrun.plugins.dsp.spectrum import noise_spectrum

__all__ = [
    "apply_filter",
    "average_pulse",
    "filter_sigma",
    "find_peaks",
    "find_spectral_peaks",
    "matched_kernel",
    "noise_spectrum",
]

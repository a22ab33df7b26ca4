"""The spectrum in counts / (keV kg day), with its response, for one run and for many.

It uses `efficiency`, `shape`, `spectra` and what they use.
"""

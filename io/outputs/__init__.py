"""Writing an output or the native layout, and opening an output for analysis or for its spectra.

It uses `runs` and `root`.
"""

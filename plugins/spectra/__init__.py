"""From events to spectra: the live time, coincidences, cuts and histograms.

It uses `trigger` and what that uses.
"""

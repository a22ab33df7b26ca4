"""The model of a detector, which streams, records and modules share: template, noise and fit.

It uses only `dsp`.
"""

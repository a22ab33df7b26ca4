"""The noise spectrum, and the subtraction of noise that auxiliary channels can predict.

It uses `dsp`, `report`, `quality` and `pulse`.
"""

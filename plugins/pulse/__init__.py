"""The average pulse, or template: finding large pulses and averaging them, and their energy scale.

It uses `dsp` and `quality`.
"""

"""Faults in the raw stream, and the reasons for which time can be dead.

It uses `dsp`.
"""

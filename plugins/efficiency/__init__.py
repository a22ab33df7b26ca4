"""The detection efficiency, from heater pulses and from injected ones.

It uses `trigger` and what that uses.
"""

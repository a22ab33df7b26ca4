"""Pulses whose shape changes with their size, or from event to event: learning that, and fitting with it.

It uses `detector` and `dsp`.
"""

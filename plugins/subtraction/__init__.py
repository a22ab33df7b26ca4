"""Subtracts large pulses from the filtered stream, to win back the time that their lobes veto.

It uses `shape` and what that uses.
"""

"""A partner in a module: its pulse, noise and amplitude, at the times that the first channel gives.

It uses `filters` and what lies under that.
"""

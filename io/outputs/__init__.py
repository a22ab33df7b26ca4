"""Writing an output or the native layout, and opening an output for analysis.

It uses `runs` and `root`.
"""

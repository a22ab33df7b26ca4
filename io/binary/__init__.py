"""Uncompressed binary files: bare samples, `.npy` and LJH.

It uses `runs`.
"""

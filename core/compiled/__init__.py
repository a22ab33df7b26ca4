"""Loops that numba turns into machine code, and what they are written with.

It uses nothing else of ours.
"""

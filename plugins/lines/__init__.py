"""Spectral lines: their names and natural shapes, and the fit of one line."""

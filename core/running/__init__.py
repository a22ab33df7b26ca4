"""One run from start to end: provenance, safe output, what a run prints, and the Python call.

It uses every folder of the core but `cli` and `testing`.
"""

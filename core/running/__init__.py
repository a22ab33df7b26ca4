"""One run from start to end: provenance, safe output, and what a run prints.

It uses every folder of the core but `library`, `cli` and `testing`.
"""

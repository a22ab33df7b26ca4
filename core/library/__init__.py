"""chainrun in a program or a notebook: the Python call, the finished run, and what lies behind an output.

It uses every folder of the core but `cli` and `testing`.
"""

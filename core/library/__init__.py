"""chainrun in a program or a notebook: the Python call, the finished run, and the waveforms of its events.

It uses every folder of the core but `cli` and `testing`.
"""

"""ROOT files as inputs: TTrees and RNTuples of samples, and trees of events.

It uses `runs`. `reader` and `options` import no uproot, so that other formats start quickly.
"""

"""What all formats share: a file's content, clocks, the joining of files into a run, and heater flags.

It uses only the core.
"""

"""What a plugin's author meets: processors, options, units, streams, tables, results, sources and hooks.

It uses no other folder.
"""

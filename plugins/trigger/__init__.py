"""From the filtered stream to events and dead time: the triggers and the lobe veto.

It uses `filters` and what that uses.
"""

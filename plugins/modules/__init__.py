"""The steps for a module: light at the time of heat, and one amplitude from all sensors.

It uses `partners`, `trigger` and what lies under them.
"""

"""Several sensors on one detector: light at the time of heat, and one filter for all sensors.

It uses `trigger` and what lies under that.
"""

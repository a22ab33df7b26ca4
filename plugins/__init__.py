"""The built-in processors, the simulator and the report."""

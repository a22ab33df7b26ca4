"""The mathematics of the processors, as plain functions of arrays."""

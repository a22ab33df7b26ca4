"""Simulated bolometers."""

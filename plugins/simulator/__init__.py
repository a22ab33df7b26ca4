"""Simulated bolometers, read like any other input."""

from chainrun.plugins.simulator.reader import Simulator

__all__ = ["Simulator"]

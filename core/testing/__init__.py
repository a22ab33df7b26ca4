"""Checks, for a plugin's own tests, that processors keep the engine's contract.

It uses every folder of the core but `cli`.
"""

from chainrun.core.testing.checks import check_chain, check_processor

__all__ = ["check_chain", "check_processor"]

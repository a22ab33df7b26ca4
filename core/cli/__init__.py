"""The command `chainrun`: its flags, and what `--list`, `--describe` and `--inspect` print.

It uses every folder of the core but `testing`.
"""

from chainrun.core.cli.arguments import main

__all__ = ["main"]

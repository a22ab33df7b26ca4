"""The built-in processors, the results that they hand to other steps, and the simulator.

Each name is imported on first use.
"""

import lazy_loader

import chainrun.core.old_paths  # noqa: F401

# `__all__` is the names that __init__.pyi imports.
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)

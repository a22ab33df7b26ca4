"""The engine's public names. Each is imported on first use, so that `chainrun --help` starts at once."""

import lazy_loader

import chainrun.core.old_paths  # noqa: F401

# `__all__` is the names that __init__.pyi imports.
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)

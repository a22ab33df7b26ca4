"""Readers and the ROOT writer. Each public name is imported on first use, since uproot is slow to import."""

import lazy_loader

import chainrun.core.old_paths  # noqa: F401

# `__all__` is the names that __init__.pyi imports.
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)

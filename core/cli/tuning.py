"""Settings of the whole process, which only the command may change."""

import atexit
import ctypes
import gc
import os
import sys
from contextlib import suppress

# New objects between collections, and those between looks at the survivors. They save a tenth of a short run.
_COLLECTION_THRESHOLDS = (20_000, 50)
# glibc's M_TRIM_THRESHOLD and M_MMAP_THRESHOLD, in bytes: the arrays of a chunk, and the largest allowed.
_MALLOC_OPTIONS = {-1: 2**27, -3: 2**25}


def tune_process() -> None:
    """Call it before numpy is imported."""
    for name in ("OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "OMP_NUM_THREADS"):
        os.environ[name] = "1"
    # Else the libraries' million objects are searched for cycles again and again, and at the end.
    gc.set_threshold(*_COLLECTION_THRESHOLDS)
    atexit.register(gc.freeze)
    if sys.platform == "linux":
        # Else freed arrays go back to the kernel, which clears each page anew for the next.
        with suppress(OSError, AttributeError):
            for option, size in _MALLOC_OPTIONS.items():
                ctypes.CDLL(None).mallopt(option, size)

"""Lets a Dask worker reuse the memory that it frees.

Dask starts its workers with MALLOC_TRIM_THRESHOLD_ set low. The GNU C library then hands every
freed array back to the system, and must fault in each page of the next one, which makes a fit about
half as slow again. See `man mallopt`.
"""

import ctypes
import os
import platform
from collections.abc import Iterator
from contextlib import contextmanager

_TRIM, _MMAP = -1, -3  # the numbers of the two thresholds
_USUAL = {_TRIM: 2**26, _MMAP: 2**25}  # bytes: what the library itself lets them grow to
_FIRST_MMAP = 2**17


@contextmanager
def memory_reused() -> Iterator[None]:
    """Use the library's usual thresholds within the block. Then free what is spare, and restore
    the worker's own.
    """
    trim = os.environ.get("MALLOC_TRIM_THRESHOLD_", "")
    if not trim.isdecimal() or platform.libc_ver()[0] != "glibc":
        yield
        return
    library = ctypes.CDLL(None)
    for threshold, size in _USUAL.items():
        library.mallopt(threshold, size)
    try:
        yield
    finally:
        library.mallopt(_TRIM, int(trim))
        library.mallopt(_MMAP, int(os.environ.get("MALLOC_MMAP_THRESHOLD_", _FIRST_MMAP)))
        library.malloc_trim(0)

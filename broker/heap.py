"""Gives free memory back to the system."""

import ctypes
from contextlib import suppress


def trim_heap() -> None:
    """A burst of work leaves holes in the heap, which glibc would keep."""
    with suppress(AttributeError):  # Another C library.
        ctypes.CDLL(None).malloc_trim(0)

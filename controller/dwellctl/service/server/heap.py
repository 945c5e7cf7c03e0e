"""Handing freed memory back to the system.

By default glibc gives each thread a heap of its own and keeps what is freed there, so a server
would grow by tens of megabytes with each large run. Other C libraries lack these calls.
"""

import ctypes
import math
import os
from contextlib import suppress

_M_ARENA_MAX = -8
# Smaller runs leave little behind, and the next one reuses it.
_WORTHWHILE_CELLS = 2**20


def share_one_heap() -> None:
    """Call before any thread starts. The operator's own MALLOC_ARENA_MAX stands."""
    if "MALLOC_ARENA_MAX" not in os.environ:
        with suppress(AttributeError, OSError):
            ctypes.CDLL(None).mallopt(_M_ARENA_MAX, 1)


def trim_after(shape: tuple[int, ...]) -> None:
    """Call once the work on a grid is over."""
    if math.prod(shape) >= _WORTHWHILE_CELLS:
        with suppress(AttributeError, OSError):
            ctypes.CDLL(None).malloc_trim(0)

"""Keeping page faults out of the time between stages.

The system maps a page only when it is first written, and glibc gives large blocks back as soon as
they are freed. Left alone, that costs each decision about as long as its arithmetic. Other C
libraries lack the calls used here, and are left as they are.
"""

import ctypes
import math
import os
from contextlib import suppress

import numpy as np

from dwellctl.grids import Echoes

#: What a decision holds at once; and what any run will, so that touching it raises no peak.
WORKING_BYTES_A_CELL, LEAST_BYTES_A_CELL = 64, 32
#: Even untuned, glibc keeps up to 32 MiB for reuse once it has freed a block of that size.
LARGEST_KEPT_BLOCK = 31 * 2**20
PAGE_BYTES = 4096
#: Smaller runs leave little behind, and the next one reuses it.
WORTH_TRIMMING_CELLS = 2**20
#: mallopt's parameter and our value, by the environment variable with which an operator sets it.
_ONE_KEPT_HEAP = {
    "MALLOC_ARENA_MAX": (-8, 1),
    "MALLOC_MMAP_MAX_": (-4, 0),
    "MALLOC_TRIM_THRESHOLD_": (-1, -1),
}


def keep_one_heap() -> None:
    """Have all threads share one heap, which keeps freed memory for the next stage.

    This changes the whole process, so only our own commands call it, before any thread starts.
    """
    with suppress(AttributeError, OSError, TypeError):
        for variable, setting in _ONE_KEPT_HEAP.items():
            if variable not in os.environ:
                ctypes.CDLL(None).mallopt(*setting)


def trim_after(shape: tuple[int, ...]) -> None:
    """Give freed memory back to the system, once the work on a grid is over."""
    if math.prod(shape) >= WORTH_TRIMMING_CELLS:
        with suppress(AttributeError, OSError, TypeError):
            ctypes.CDLL(None).malloc_trim(0)


def prefault(echoes: Echoes, cells: int) -> None:
    """Touch the run's sums, and leave touched memory in the calling thread's heap."""
    for grid in (echoes.pulses, echoes.sums):
        grid.reshape(-1)[:: PAGE_BYTES // grid.itemsize] += 0
    size = min(WORKING_BYTES_A_CELL * cells, LARGEST_KEPT_BLOCK)
    np.empty(size, np.uint8)
    size = max(size, LEAST_BYTES_A_CELL * cells)
    np.empty(size, np.uint8)[::PAGE_BYTES] = 0

"""Getting memory ready before the first pulse.

The system maps a page only when it is first written. Left to the second stage, those faults take
longer than its arithmetic.
"""

import numpy as np

from dwellctl.policies.base import Echoes

#: What a decision holds at once.
WORKING_BYTES_A_CELL = 64
#: Once glibc has freed a block of some size up to 32 MiB, it keeps that much for reuse.
LARGEST_KEPT_BLOCK = 31 * 2**20
PAGE_BYTES = 4096


def prefault(echoes: Echoes, cells: int) -> None:
    """Touch the run's sums, and leave touched memory in the calling thread's heap."""
    for grid in (echoes.pulses, echoes.sums):
        grid.reshape(-1)[:: PAGE_BYTES // grid.itemsize] += 0
    size = min(WORKING_BYTES_A_CELL * cells, LARGEST_KEPT_BLOCK)
    np.empty(size, np.uint8)
    np.empty(size, np.uint8)[::PAGE_BYTES] = 0

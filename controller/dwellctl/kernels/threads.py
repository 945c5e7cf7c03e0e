"""Runs a kernel over bands of rows, on every core.

The threads are our own because numba's default layer can't serve two runs at once. Kernels keep
one partial sum a row, so no result depends on how the rows were shared out.
"""

import os
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import cache
from typing import Any

from dwell_api.errors import InputError
from dwell_api.system import core_count

#: Bands start at multiples of this many rows.
BAND_ROWS = 8
#: Below this many cells a thread, waking the thread costs more than it saves.
CELLS_PER_THREAD = 250_000
MOST_THREADS = 16


def thread_count() -> int:
    """DWELLCTL_THREADS, or else the cores that this process may use."""
    chosen = os.environ.get("DWELLCTL_THREADS")
    if not chosen:
        cores = core_count()
        return min(cores or 1, MOST_THREADS)
    if not chosen.isdecimal() or int(chosen) < 1:
        raise InputError(f"DWELLCTL_THREADS is {chosen!r}: set it to 1 or more, or unset it")
    return int(chosen)


def in_bands(kernel: Callable[..., None], rows: int, cells: int, *arguments: Any) -> None:
    """Call `kernel(start, stop, *arguments)` on bands that cover `rows` rows.

    `cells` measures the work, in cells of a light kernel.
    """
    bands = cells // CELLS_PER_THREAD
    if bands > 1:
        bands = min(bands, thread_count(), rows // BAND_ROWS)
    if bands <= 1:
        kernel(0, rows, *arguments)
        return
    height = BAND_ROWS * -(-rows // (bands * BAND_ROWS))
    pool = _pool(os.getpid())
    others = [
        pool.submit(kernel, start, min(start + height, rows), *arguments)
        for start in range(height, rows, height)
    ]
    try:
        kernel(0, height, *arguments)
    finally:
        for other in others:
            other.result()


@cache
def _pool(process: int) -> ThreadPoolExecutor:
    """One pool a process, since threads don't survive a fork."""
    return ThreadPoolExecutor(MOST_THREADS, thread_name_prefix=f"kernel-{process}")

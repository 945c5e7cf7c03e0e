"""The template filter, and its counterpart that spreads effort over a target's support.

A template of h x w cells lies on the grid with its element (h // 2, w // 2) on the cell in
question. Filtering is correlation and spreading is convolution about that same element, so effort
on a cell puts pulses on exactly the cells that its filtered value reads.
"""

from functools import lru_cache
from typing import Any

import numpy as np

from dwell_api.model import Floats
from dwellctl.grids import Grid, Pulses
from dwellctl.kernels import correlation as kernels
from dwellctl.kernels.threads import in_bands

#: Past this many non-zero elements, a kernel is quicker by FFT.
MOST_DIRECT_TAPS = 4000


def filter_returns(pulses: Pulses, means: Grid, effort: Grid, template: Grid) -> tuple[Grid, Grid]:
    """Filter one stage as a normalised correlation, which needs no pulse on every cell.

    Returns:
        The observations y = filter(pulses * means) / filter(pulses), and the effort behind each.
        That is the `effort` that was planned (lambda), or filter(pulses) where fewer pulses fell.
        Where it is 0 there is no observation, and y is 0.
    """
    if np.count_nonzero(template) > MOST_DIRECT_TAPS:
        counts = correlate(pulses.astype(np.float32), template)
        sums = correlate(pulses.astype(np.float32) * means, template)
        looks = np.minimum(counts, effort)
        return np.divide(sums, counts, out=np.zeros_like(sums), where=looks > 0), looks
    values, looks = np.empty(pulses.shape, np.float32), np.empty(pulses.shape, np.float32)
    arguments = (pulses, means, effort, *_taps(template, _centre(template)), values, looks)
    in_bands(kernels.filter_returns, len(pulses), 8 * pulses.size, *arguments)
    return values, looks


def correlate(grid: Floats, kernel: Floats) -> Grid:
    """Correlate `grid`, padded with zeros, with `kernel`. The result has the grid's shape."""
    return _correlate(grid, kernel, _centre(kernel))


def spread(grid: Floats, support: Any) -> Grid:
    """Convolve `grid` with the cells where `support` is positive."""
    rows, columns = support.shape
    return _correlate(grid, (support > 0)[::-1, ::-1], ((rows - 1) // 2, (columns - 1) // 2))


def _centre(kernel: Floats) -> tuple[int, int]:
    return kernel.shape[0] // 2, kernel.shape[1] // 2


def _correlate(grid: Floats, kernel: Any, origin: tuple[int, int]) -> Grid:
    if np.count_nonzero(kernel) > MOST_DIRECT_TAPS:
        return _correlate_by_fft(grid, kernel, origin)
    source, out = np.ascontiguousarray(grid, np.float32), np.empty(grid.shape, np.float32)
    in_bands(kernels.correlate, len(out), 4 * out.size, source, *_taps(kernel, origin), out)
    return out


def _correlate_by_fft(grid: Floats, kernel: Any, origin: tuple[int, int]) -> Grid:
    from scipy.signal import oaconvolve

    full = oaconvolve(grid.astype(np.float64), kernel[::-1, ::-1].astype(np.float64))
    top, left = kernel.shape[0] - 1 - origin[0], kernel.shape[1] - 1 - origin[1]
    out = full[top : top + grid.shape[0], left : left + grid.shape[1]].astype(np.float32)
    out[np.abs(out) < 1e-12 * np.abs(out).max()] = 0  # rounding error is no observation
    return out


def _taps(kernel: Any, origin: tuple[int, int]) -> tuple[Any, ...]:
    return _planned(np.asarray(kernel, np.float32).tobytes(), kernel.shape, origin)


@lru_cache(maxsize=64)
def _planned(kernel: bytes, shape: tuple[int, int], origin: tuple[int, int]) -> tuple[Any, ...]:
    return kernels.plan_taps(np.frombuffer(kernel, np.float32).reshape(shape), origin)

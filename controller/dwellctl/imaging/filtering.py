"""The template filter, and its counterpart that spreads effort over a target's support.

A template of h x w cells lies on the grid with its element (h // 2, w // 2) on the cell in
question. Filtering is correlation and spreading is convolution about that same element, so effort
on a cell puts pulses on exactly the cells that its filtered value reads.
"""

from typing import Any

import numpy as np

from dwell_api.model import Floats
from dwellctl.grids import Grid, Pulses
from dwellctl.kernels import correlation as kernels
from dwellctl.kernels.filters import MOST_DIRECT_TAPS, centre, correlate, taps
from dwellctl.kernels.threads import in_bands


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
    arguments = (pulses, means, effort, *taps(template, centre(template)), values, looks)
    in_bands(kernels.filter_returns, len(pulses), 8 * pulses.size, *arguments)
    return values, looks


def spread(grid: Floats, support: Any) -> Grid:
    """Convolve `grid` with the cells where `support` is positive."""
    rows, columns = support.shape
    return correlate(grid, (support > 0)[::-1, ::-1], ((rows - 1) // 2, (columns - 1) // 2))

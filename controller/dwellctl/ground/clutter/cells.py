"""What lies beside a cell, on any number of axes, some of which may wrap."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from dwell_api.model import Floats, Mask
from dwellctl.grids import Grid
from dwellctl.ground.clutter.gamma import DISTINCT
from dwellctl.kernels.clutter import flood

Indices = NDArray[np.intp]
Cells = tuple[Indices, ...]
Wraps = Sequence[bool]

#: The bins on each side of a running median, and the fewest that it keeps at the edge of clutter.
#: A return that is longer than the first is clutter.
REACH, LEAST_REACH = 24, 4


def find_basins(
    chosen: Mask, means: Grid, level: Grid, looks: Grid, wraps: Wraps, dip: float
) -> tuple[Cells, Indices, Indices]:
    """Part the `chosen` cells into basins. Two peaks are two if the `dip`, in sigmas, parts them.

    Returns:
        The cells, the highest first. For each, the index of the peak that it drains from, and that
        of the highest cell of its region, which is all the cells that touch.
    """
    flat = np.flatnonzero(chosen)
    cells = np.unravel_index(flat, chosen.shape)
    order = np.argsort(level[cells] - means[cells], kind="stable")
    cells = tuple(side[order] for side in cells)
    ranks = np.full(chosen.shape, len(flat))
    ranks[cells] = np.arange(len(flat))
    beside = np.empty((len(flat), 2 * chosen.ndim), np.intp)
    for axis, side in np.ndindex(chosen.ndim, 2):
        places = moved(cells[axis], 2 * side - 1, chosen.shape[axis], wraps[axis])
        beside[:, 2 * axis + side] = ranks[*cells[:axis], places, *cells[axis + 1 :]]
    logs, variances = np.log(means[cells], dtype=float), 1 / looks[cells].astype(float)
    basin, region = np.empty((2, len(flat)), np.intp)
    flood(beside, logs, variances, np.log(DISTINCT), dip, basin, region)
    return cells, basin, region


def moved(places: Indices, steps: Indices | int, size: int, wraps: bool) -> Indices:
    """Places so many steps along an axis: round it if it wraps, else no further than its ends."""
    return (places + steps) % size if wraps else np.minimum(np.maximum(places + steps, 0), size - 1)


def offsets(places: NDArray[Any], origin: Floats | float, size: int, wraps: bool) -> Floats:
    """How far places lie from `origin` along an axis, by the shorter way if it wraps."""
    apart = np.subtract(places, origin, dtype=float)
    return (apart + size / 2) % size - size / 2 if wraps else apart


def along_range(values: NDArray[Any], reach: int) -> NDArray[np.int16]:
    """The sum of flags or signs within `reach` bins of each cell, with range as the first axis."""
    sums = np.zeros((len(values) + 2 * reach, *values.shape[1:]), np.int16)
    sums[reach:-reach], total, start = values, np.zeros(values.shape, np.int16), 0
    for bit in range((2 * reach).bit_length()):  # By doubling: a running sum is four times as slow.
        if 2 * reach + 1 >> bit & 1:
            total += sums[start : start + len(values)]
            start += 1 << bit
        sums = sums[: -(1 << bit)] + sums[1 << bit :]
    return total

"""The exact solution of the open-loop problem for a power-law loss."""

import numpy as np

from dwell_api.model import Floats
from dwellctl.grids import Grid
from dwellctl.kernels import belief as kernels
from dwellctl.kernels.threads import in_bands
from dwellctl.model.belief import as_rows

SAMPLE_CELLS = 4096


def water_fill(weights: Floats, precision: Floats, budget: float, scale: float = 1.0) -> Grid:
    """Return scale * max(level * weights - precision, 0), at the level (C) that spends `budget`.

    With weights p ** (2 / (q + 2)), the unscaled effort minimises the sum of
    p / (precision + effort) ** (q / 2). If no weight is positive, no effort is given.
    """
    rows, floors = as_rows(weights), as_rows(precision)
    out = np.empty(weights.shape, np.float32)
    level = water_level(rows, floors, budget)
    in_bands(kernels.fill, len(rows), rows.size, rows, floors, level, scale, as_rows(out))
    return out


def water_level(weights: Grid, precision: Grid, budget: float) -> float:
    """Find the level without a sort.

    The effort spent is convex and piecewise linear in the level, so Newton's method from above
    only ever drops cells, and ends on the exact root after a few passes.
    """
    if weights.size <= 16 * SAMPLE_CELLS:
        return kernels.small_water_level(weights, precision, budget)
    live = np.ones((len(weights), -(-weights.shape[1] // kernels.SEGMENT)), bool)
    sums = np.empty((2, len(weights)))

    def step(level: float) -> float:
        # The pass is so light that a second thread pays only on a large grid.
        arguments = (weights, precision, level, live, sums)
        in_bands(kernels.active_sums, len(weights), weights.size // 4, *arguments)
        weight_sum, precision_sum = sums.sum(axis=1).tolist()
        return (budget + precision_sum) / weight_sum if weight_sum else kernels.FLOOD

    # A step from any level lands above the root. One from above leaves the live segments right.
    stride = weights.size // SAMPLE_CELLS | 1
    sample = [as_rows(grid.ravel()[::stride]) for grid in (weights, precision)]
    guess = 1.5 * kernels.small_water_level(sample[0], sample[1], budget / stride)
    level = step(guess)
    live |= level > guess
    while (lower := step(level)) < level:
        level = lower
    return level

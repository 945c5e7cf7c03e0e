"""Sums over the tiles of a grid, and over windows that slide along its first axis."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

Tile = tuple[int, int]


def tile_sums(grid: NDArray[Any], tile: Tile) -> NDArray[np.float32]:
    """The sum in each tile. Tiles start at the top left corner, and the last may be smaller."""
    sums = grid.astype(np.float32, copy=False)
    for side in tile:
        if side > 1:
            whole = len(sums) - len(sums) % side
            parts = [sums[:whole].reshape(-1, side, sums.shape[1]).sum(1)]
            if whole < len(sums):
                parts.append(sums[whole:].sum(0, keepdims=True))
            sums = np.concatenate(parts)
        sums = sums.T
    return sums


def window_sums(values: NDArray[Any], reach: int) -> NDArray[np.float64]:
    """The sum within `reach` of each value. Near an end the window shrinks, to stay centred."""
    sums = values.astype(np.float64)
    for step in range(1, min(reach, (len(values) - 1) // 2) + 1):
        sums[step:-step] += values[: -2 * step] + values[2 * step :]
    return sums

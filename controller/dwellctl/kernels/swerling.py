"""Kernels for `ground.terrain`, `imaging.evidence` and `policies.swerling`."""

from typing import Any

import numpy as np
from numba import void

from dwellctl.kernels.compile import (
    INT,
    REAL,
    SINGLE,
    band_kernel,
    inlined,
    reads,
    whole_kernel,
    writes,
)
from dwellctl.kernels.elementary import exp32, log32

f32 = np.float32
_LARGEST = np.finfo(f32).max
_GRID, _OUT = reads("float32"), writes("float32")
_PULSES, _SUMS = reads("uint32"), reads("float64")


@inlined
def _worth(pulses: Any, texture: Any) -> Any:
    """What one of a cell's pulses tells of its surroundings: 1 / (pulses * variance)."""
    return f32(1) / (f32(1) + texture + texture * f32(pulses))


@band_kernel(_PULSES, _SUMS, INT, SINGLE, _OUT, writes("float64"))
def pool(
    start: int, stop: int, pulses: Any, sums: Any, side: int, texture: Any, looks: Any, totals: Any
) -> None:
    """Add up the weights, and the weighted means, of the cells of each block."""
    rows, columns = pulses.shape
    column_looks = np.empty(looks.shape[1] * side, np.float32)
    column_totals = np.empty(looks.shape[1] * side, np.float64)
    for block_row in range(start, stop):
        for column in range(len(column_looks)):
            column_looks[column] = column_totals[column] = 0
        for row in range(block_row * side, min(block_row * side + side, rows)):
            for column in range(columns):
                worth = _worth(pulses[row, column], texture)
                column_looks[column] += worth * f32(pulses[row, column])
                column_totals[column] += worth * sums[row, column]
        for block in range(looks.shape[1]):
            look, total = f32(0), 0.0
            for column in range(block * side, block * side + side):
                look += column_looks[column]
                total += column_totals[column]
            looks[block_row, block], totals[block_row, block] = look, total


@whole_kernel(void, reads("float32", 1), reads("uint32", 1), INT, reads("float64", 1), _OUT)
def open_by_area(values: Any, order: Any, width: int, areas: Any, out: Any) -> None:
    """Lower each peak of a flattened grid to the level at which it covers each of `areas`.

    Cells join in `order`, brightest first, and each becomes the parent of the patches that it
    touches and that are still small (Meijster and Wilkinson). The grid's border must be left out
    of `order`: it spares the bounds checks.
    """
    # As a root, 0 marks a cell that has not joined, and 1 stands for every large patch.
    large, most = np.uint32(1), np.uint32(np.ceil(max(areas)))
    parent = np.empty(len(values), np.uint32)
    root, area = np.zeros(len(values), np.uint32), np.empty(len(values), np.uint32)
    for cell in order:
        parent[cell], root[cell], area[cell] = cell, cell, 1
        for step in (-1, 1, -width, width):
            top = root[np.uint32(cell + step)]
            if top <= large:
                area[cell] += most * top
                continue
            while top != large and root[top] != top:
                top = root[top]
            root[np.uint32(cell + step)] = top
            if top == large:
                area[cell] += most
            elif top != cell:
                parent[top] = root[top] = cell
                area[cell] += area[top]
        if area[cell] >= most:
            root[cell] = large
    for which in range(len(areas)):
        opened = out[which]
        for cell in order[::-1]:
            opened[cell] = values[cell]
            if area[cell] < areas[which]:
                opened[cell] = opened[parent[cell]]


@inlined
def _between(grid: Any, upper: int, lower: int, share: Any, column: int) -> Any:
    """A weighted mean that stays positive however unlike two positive values are."""
    return (f32(1) - share) * grid[upper, column] + share * grid[lower, column]


@band_kernel(
    _PULSES, _SUMS, REAL, INT, _GRID, _GRID, _GRID, SINGLE, SINGLE, SINGLE, SINGLE, _OUT, _OUT
)
def refine(
    start: int,
    stop: int,
    pulses: Any,
    sums: Any,
    unit: float,
    side: int,
    block_chance: Any,
    block_level: Any,
    block_enough: Any,
    texture: Any,
    prior_pulses: Any,
    slope: Any,
    most: Any,
    log_chance: Any,
    brightness: Any,
) -> None:
    """Find each cell's log-chance and brightness. The block grids have a column for each cell."""
    rows, columns = pulses.shape
    scale = 1 / unit
    # Three rows of weights and weighted means, in rotation, with an empty column at each end.
    looks = np.zeros((3, columns + 2), np.float32)
    totals = np.zeros((3, columns + 2), np.float32)
    near = np.empty(columns, np.float32)
    for ahead in range(start - 1, stop + 1):
        look, total = looks[ahead % 3, 1:], totals[ahead % 3, 1:]
        source, inside = min(max(ahead, 0), rows - 1), f32(0 <= ahead < rows)
        for column in range(columns):
            worth = inside * _worth(pulses[source, column], texture)
            look[column] = worth * f32(pulses[source, column])
            total[column] = min(worth * min(f32(sums[source, column] * scale), _LARGEST), most)
        row = ahead - 1
        if row < start:
            continue
        place = min(max((row + 0.5) / side - 0.5, 0), len(block_chance) - 1)
        upper = int(place)
        lower, share = min(upper + 1, len(block_chance) - 1), f32(place - upper)
        for column in range(columns):
            weight = prior_pulses
            mean = prior_pulses * _between(block_level, upper, lower, share, column)
            for slot in range(3):
                weight += looks[slot, column] + looks[slot, column + 1] + looks[slot, column + 2]
                mean += totals[slot, column] + totals[slot, column + 1] + totals[slot, column + 2]
            near[column] = max(mean / weight, f32(1e-9))
        for column in range(columns):
            own = min(max(f32(sums[row, column] * scale), f32(0)), most)
            brightness[row, column] = (prior_pulses * near[column] + own) / (
                prior_pulses + f32(pulses[row, column])
            )
        for column in range(columns):
            lit = min(near[column] / _between(block_enough, upper, lower, share, column), f32(1))
            chance = _between(block_chance, upper, lower, share, column)
            log_chance[row, column] = chance + slope * log32(lit)


@band_kernel(_GRID, SINGLE, SINGLE, SINGLE, _OUT)
def weigh(
    start: int, stop: int, log_chance: Any, on_target: Any, floor: Any, least: Any, weights: Any
) -> None:
    """Raise `weights` to `least`, and multiply them by sqrt(on_target * chance + floor)."""
    for row in range(start, stop):
        for column in range(weights.shape[1]):
            chance = exp32(min(max(log_chance[row, column], f32(-60)), f32(0)))
            stake = np.sqrt(on_target * chance + floor)
            weights[row, column] = max(weights[row, column], least) * stake

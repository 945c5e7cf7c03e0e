"""Direct correlation, tile by tile, for `imaging.filtering`.

A tile and its margins are copied into a window that stays in the processor's cache. Blocks of
4 x LANES sums are then kept in registers, and a block that is idle is skipped. Unlike
an FFT, this leaves exact zeros where nothing fell, and a bright target leaks no rounding error
into dark ground.
"""

from typing import Any

import numpy as np

from dwellctl.kernels.compile import INT, band_kernel, inlined, reads, writes
from dwellctl.kernels.vector import LANES, add_scaled, load, nonzero, store, zeros

BLOCK_ROWS = 4
TILE_ROWS = 64
TILE_COLUMNS = 640

_TAPS = (reads("int64", 1), reads("float32"), INT, INT, INT, INT)
_IN, _OUT = reads("float32"), writes("float32")


def plan_taps(kernel: Any, origin: tuple[int, int]) -> tuple[Any, ...]:
    """Arrange a kernel for `correlate`; `origin` is its element that lies on the output cell.

    A tap is one position in the window, with its factor for each row of a block.
    """
    height, width = kernel.shape
    factors = np.zeros((height + BLOCK_ROWS - 1, width, BLOCK_ROWS), np.float32)
    for row in range(BLOCK_ROWS):
        factors[row : row + height, :, row] = kernel
    rows, columns = np.nonzero(factors.any(axis=2))
    stride = TILE_COLUMNS + LANES * -(-width // LANES)
    offsets = np.asarray(rows * stride + columns, np.int64)
    return offsets, factors[rows, columns], height, width, *origin


@inlined
def _new_window(height: int, width: int) -> Any:
    stride = TILE_COLUMNS + LANES * ((width + LANES - 1) // LANES)
    return np.empty((TILE_ROWS + height - 1, stride), np.float32)


@inlined
def _overlap(line: Any, row: int, left: int, shape: Any) -> Any:
    """Zero the part of a window's line that is off the grid; return the columns of the rest."""
    first, last = max(left, 0), min(left + len(line), shape[1])
    if row < 0 or row >= shape[0]:
        last = first
    line[: first - left] = 0
    line[last - left :] = 0
    return first, last


@inlined
def _any(grid: Any, top: int, left: int) -> bool:
    """Whether a block, cut to the grid, holds anything but zeros."""
    found, columns = False, grid.shape[1]
    for row in range(top, min(top + BLOCK_ROWS, len(grid))):
        if left + LANES <= columns:
            found |= nonzero(load(grid, row * columns + left))
        else:
            for column in range(left, columns):
                found |= grid[row, column] != 0
    return found


@inlined
def _weigh(pulses: Any, means: Any, row: int, left: int, counts: Any, sums: Any) -> None:
    """Fill a line of each window."""
    first, last = _overlap(counts, row, left, pulses.shape)
    _overlap(sums, row, left, pulses.shape)
    for column in range(np.uint64(last - first)):
        source, target = np.uint64(first) + column, np.uint64(first - left) + column
        counts[target] = fired = np.float32(np.int32(pulses[row, source]))
        sums[target] = fired * means[row, source]


@inlined
def _count_lit(window: Any, lines: int, lit: Any) -> None:
    """lit[i, j] counts the first i lines that have a non-zero in the j-th group of LANES."""
    lit[0] = 0
    for line in range(lines):
        for group in range(lit.shape[1]):
            found = nonzero(load(window, line * window.shape[1] + group * LANES))
            lit[line + 1, group] = lit[line, group] + found


@inlined
def _correlate_block(
    window: Any, line: int, group: int, offsets: Any, factors: Any, count: int, out: Any
) -> None:
    """Sum the first `count` taps for one block, into `out`, which is TILE_COLUMNS wide."""
    first = second = third = fourth = zeros()
    corner = line * window.shape[1] + group * LANES
    for tap in range(count):
        values = load(window, corner + offsets[tap])
        first = add_scaled(first, factors[tap, 0], values)
        second = add_scaled(second, factors[tap, 1], values)
        third = add_scaled(third, factors[tap, 2], values)
        fourth = add_scaled(fourth, factors[tap, 3], values)
    store(out, group * LANES, first)
    store(out, group * LANES + TILE_COLUMNS, second)
    store(out, group * LANES + 2 * TILE_COLUMNS, third)
    store(out, group * LANES + 3 * TILE_COLUMNS, fourth)


@band_kernel(_IN, *_TAPS, _OUT)
def correlate(
    start: int,
    stop: int,
    grid: Any,
    offsets: Any,
    factors: Any,
    height: int,
    width: int,
    above: int,
    before: int,
    out: Any,
) -> None:
    """Correlate `grid`, padded with zeros, with the kernel that `plan_taps` arranged."""
    window = _new_window(height, width)
    lit = np.empty((len(window) + 1, window.shape[1] // LANES), np.int32)
    block = np.empty((BLOCK_ROWS, TILE_COLUMNS), np.float32)
    for top in range(start, stop, TILE_ROWS):
        rows = min(TILE_ROWS, stop - top)
        lines = (rows + BLOCK_ROWS - 1) // BLOCK_ROWS * BLOCK_ROWS + height - 1
        for left in range(0, grid.shape[1], TILE_COLUMNS):
            columns = min(TILE_COLUMNS, grid.shape[1] - left)
            for line in range(lines):
                row, edge = top - above + line, left - before
                first, last = _overlap(window[line], row, edge, grid.shape)
                for column in range(np.uint64(last - first)):
                    value = grid[row, np.uint64(first) + column]
                    window[line, np.uint64(first - edge) + column] = value
            _count_lit(window, lines, lit)
            for line in range(0, rows, BLOCK_ROWS):
                for group in range((columns + LANES - 1) // LANES):
                    found = 0
                    for near in range(group, group + (width + 2 * LANES - 2) // LANES):
                        found += lit[line + height + BLOCK_ROWS - 1, near] - lit[line, near]
                    count = len(offsets) if found else 0
                    _correlate_block(window, line, group, offsets, factors, count, block)
                for row in range(min(BLOCK_ROWS, rows - line)):
                    for column in range(np.uint64(columns)):
                        out[top + line + row, np.uint64(left) + column] = block[row, column]


@band_kernel(reads("uint32"), _IN, _IN, *_TAPS, _OUT, _OUT)
def filter_returns(
    start: int,
    stop: int,
    pulses: Any,
    means: Any,
    effort: Any,
    offsets: Any,
    factors: Any,
    height: int,
    width: int,
    above: int,
    before: int,
    values: Any,
    looks: Any,
) -> None:
    """The kernel of `imaging.filtering.filter_returns`. Blocks without effort are idle."""
    counts, sums = _new_window(height, width), _new_window(height, width)
    below = np.empty((BLOCK_ROWS, TILE_COLUMNS), np.float32)
    over = np.empty((BLOCK_ROWS, TILE_COLUMNS), np.float32)
    busy = np.empty(TILE_COLUMNS // LANES, np.int64)
    for top in range(start, stop, TILE_ROWS):
        rows = min(TILE_ROWS, stop - top)
        for left in range(0, pulses.shape[1], TILE_COLUMNS):
            columns, copied = min(TILE_COLUMNS, pulses.shape[1] - left), 0
            for line in range(0, rows, BLOCK_ROWS):
                idle = True
                for group in range((columns + LANES - 1) // LANES):
                    busy[group] = _any(effort, top + line, left + group * LANES)
                    idle &= not busy[group]
                if not idle:
                    for new in range(max(copied, line), line + BLOCK_ROWS + height - 1):
                        row = top - above + new
                        _weigh(pulses, means, row, left - before, counts[new], sums[new])
                    copied = line + BLOCK_ROWS + height - 1
                    for group in range((columns + LANES - 1) // LANES):
                        count = len(offsets) * busy[group]
                        _correlate_block(counts, line, group, offsets, factors, count, below)
                        _correlate_block(sums, line, group, offsets, factors, count, over)
                for row in range(min(BLOCK_ROWS, rows - line)):
                    at, piece = top + line + row, slice(left, left + columns)
                    seen, behind, planned = values[at, piece], looks[at, piece], effort[at, piece]
                    if idle:
                        for column in range(columns):
                            seen[column] = behind[column] = 0
                        continue
                    for column in range(columns):
                        ratio = over[row, column] / below[row, column]
                        behind[column] = weight = min(below[row, column], planned[column])
                        seen[column] = ratio if weight > 0 else np.float32(0)

"""Direct correlation, tile by tile, for `sar.filtering`.

A tile and its margins are copied into a window that stays in the processor's cache. Blocks of
4 x LANES sums are then kept in registers, and a block whose inputs are all zero is skipped. Unlike
an FFT, this leaves exact zeros where nothing fell, and a bright target leaks no rounding error
into dark ground.
"""

from typing import Any

import numpy as np

from dwellctl.kernels.compile import INT, band_kernel, inlined, reads, writes
from dwellctl.kernels.vector import LANES, add_scaled, load, store, zeros

BLOCK_ROWS = 4
TILE_ROWS = 64
TILE_COLUMNS = 20 * LANES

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
def _count_lit(window: Any, lines: int, lit: Any) -> None:
    """lit[i, j] counts the first i lines that have a non-zero in the j-th group of LANES."""
    words = window.view(np.uint64)
    lit[0] = 0
    for line in range(lines):
        for group in range(lit.shape[1]):
            found = np.uint64(0)
            for word in range(LANES // 2):
                found |= words[line, np.uint64(group * (LANES // 2) + word)]
            lit[line + 1, group] = lit[line, group] + (found != 0)


@inlined
def _correlate_rows(
    window: Any, lit: Any, line: int, columns: int, taps: Any, size: Any, out: Any
) -> None:
    """Correlate BLOCK_ROWS lines of a window into `out`, which is TILE_COLUMNS wide."""
    offsets, factors = taps
    for group in range((columns + LANES - 1) // LANES):
        first = second = third = fourth = zeros()
        found = 0
        for near in range(group, group + (size[1] + 2 * LANES - 2) // LANES):
            found += lit[line + size[0] + BLOCK_ROWS - 1, near] - lit[line, near]
        if found:
            corner = line * window.shape[1] + group * LANES
            for tap in range(len(offsets)):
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
                size = (height, width)
                _correlate_rows(window, lit, line, columns, (offsets, factors), size, block)
                for row in range(min(BLOCK_ROWS, rows - line)):
                    for column in range(np.uint64(columns)):
                        out[top + line + row, np.uint64(left) + column] = block[row, column]


@band_kernel(reads("uint32"), _IN, *_TAPS, _OUT, _OUT)
def filter_returns(
    start: int,
    stop: int,
    pulses: Any,
    means: Any,
    offsets: Any,
    factors: Any,
    height: int,
    width: int,
    above: int,
    before: int,
    values: Any,
    looks: Any,
) -> None:
    """looks = correlate(pulses), and values = correlate(pulses * means) / looks, or 0."""
    counts, sums = _new_window(height, width), _new_window(height, width)
    lit = np.empty((len(counts) + 1, counts.shape[1] // LANES), np.int32)
    below = np.empty((BLOCK_ROWS, TILE_COLUMNS), np.float32)
    over = np.empty((BLOCK_ROWS, TILE_COLUMNS), np.float32)
    for top in range(start, stop, TILE_ROWS):
        rows = min(TILE_ROWS, stop - top)
        lines = (rows + BLOCK_ROWS - 1) // BLOCK_ROWS * BLOCK_ROWS + height - 1
        for left in range(0, pulses.shape[1], TILE_COLUMNS):
            columns = min(TILE_COLUMNS, pulses.shape[1] - left)
            for line in range(lines):
                row, edge = top - above + line, left - before
                first, last = _overlap(counts[line], row, edge, pulses.shape)
                _overlap(sums[line], row, edge, pulses.shape)
                for column in range(np.uint64(last - first)):
                    source, target = np.uint64(first) + column, np.uint64(first - edge) + column
                    count = np.float32(np.int32(pulses[row, source]))
                    counts[line, target] = count
                    sums[line, target] = count * means[row, source]
            _count_lit(counts, lines, lit)
            for line in range(0, rows, BLOCK_ROWS):
                taps, size = (offsets, factors), (height, width)
                _correlate_rows(counts, lit, line, columns, taps, size, below)
                _correlate_rows(sums, lit, line, columns, taps, size, over)
                for row in range(min(BLOCK_ROWS, rows - line)):
                    for column in range(np.uint64(columns)):
                        target, weight = np.uint64(left) + column, below[row, column]
                        ratio = over[row, column] / weight
                        looks[top + line + row, target] = weight
                        values[top + line + row, target] = ratio if weight > 0 else np.float32(0)

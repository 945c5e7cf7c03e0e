"""Image filters, as plain functions over the compiled kernels."""

from functools import lru_cache
from itertools import product
from typing import Any

import numpy as np

from dwell_api.model import Floats, Mask
from dwellctl.grids import Grid
from dwellctl.kernels import correlation
from dwellctl.kernels import swerling as kernels
from dwellctl.kernels.threads import in_bands

#: Past this many non-zero elements, a kernel is quicker by FFT.
MOST_DIRECT_TAPS = 4000
#: The side of a tile of the area opening. Its random accesses then stay in the cache.
TILE = 256


def centre(kernel: Floats) -> tuple[int, int]:
    """The element of `kernel` that lies on the cell in question."""
    return kernel.shape[0] // 2, kernel.shape[1] // 2


def correlate(grid: Floats, kernel: Any, origin: tuple[int, int] | None = None) -> Grid:
    """Correlate `grid`, padded with zeros, with `kernel`. The result has the grid's shape.

    The kernel's element `origin`, or else its centre, lies on the cell in question.
    """
    origin = origin or centre(kernel)
    if np.count_nonzero(kernel) > MOST_DIRECT_TAPS:
        return _correlate_by_fft(grid, kernel, origin)
    source, out = np.ascontiguousarray(grid, np.float32), np.empty(grid.shape, np.float32)
    in_bands(correlation.correlate, len(out), 4 * out.size, source, *taps(kernel, origin), out)
    return out


def _correlate_by_fft(grid: Floats, kernel: Any, origin: tuple[int, int]) -> Grid:
    from scipy.signal import oaconvolve

    full = oaconvolve(grid.astype(np.float64), kernel[::-1, ::-1].astype(np.float64))
    top, left = kernel.shape[0] - 1 - origin[0], kernel.shape[1] - 1 - origin[1]
    out = full[top : top + grid.shape[0], left : left + grid.shape[1]].astype(np.float32)
    out[np.abs(out) < 1e-12 * np.abs(out).max()] = 0  # rounding error is no observation
    return out


def taps(kernel: Any, origin: tuple[int, int]) -> tuple[Any, ...]:
    """A kernel as `kernels.correlation` takes it."""
    return _planned(np.asarray(kernel, np.float32).tobytes(), kernel.shape, origin)


@lru_cache(maxsize=64)
def _planned(kernel: bytes, shape: tuple[int, int], origin: tuple[int, int]) -> tuple[Any, ...]:
    return correlation.plan_taps(np.frombuffer(kernel, np.float32).reshape(shape), origin)


def dilate(grid: Grid, reach: int) -> Grid:
    """Return the greatest of the elements within `reach` rows and columns of each."""
    out = grid.copy()
    for lines in (out, out.T):
        source = lines.copy(order="K")
        for step in range(1, reach + 1):
            np.maximum(lines[step:], source[:-step], out=lines[step:])
            np.maximum(lines[:-step], source[step:], out=lines[:-step])
    return out


def box_sum(grid: Floats, reach: int) -> Grid:
    """Return the sum of the elements within `reach` rows and columns of each."""
    line = np.ones((1, 2 * reach + 1), np.float32)
    return correlate(correlate(grid, line), line.T)


def box_mean(grid: Grid, reach: int) -> Grid:
    """Return their mean."""
    places = (np.arange(length, dtype=np.float32) for length in grid.shape)
    down, across = (np.minimum(each, reach) + np.minimum(each[::-1], reach) + 1 for each in places)
    return box_sum(grid, reach) / np.outer(down, across)


def widen(grid: Grid, ratio: float, columns: int) -> Grid:
    """Interpolate each row of blocks onto `columns` cells, `ratio` to a block's side."""
    before, after, shares = _places(columns, ratio, grid.shape[1])
    wide, other = grid.take(before, 1), grid.take(after, 1)
    wide *= 1 - shares
    other *= shares
    return np.add(wide, other, out=wide)


def enlarge(grid: Grid, ratio: float, shape: tuple[int, ...]) -> Grid:
    """Interpolate blocks onto `shape` cells, `ratio` to a block's side."""
    wide = widen(grid, ratio, shape[1])
    before, after, shares = _places(shape[0], ratio, len(grid))
    out = wide[before]
    out *= 1 - shares[:, None]
    for top in range(0, len(out), TILE):  # In strips, which spares a second grid.
        out[top : top + TILE] += shares[top : top + TILE, None] * wide[after[top : top + TILE]]
    return out


def halve(grid: Floats | Mask) -> Grid:
    """The sum of each 2 x 2 block."""
    rows = grid[::2].astype(np.float32)
    rows[: len(grid) // 2] += grid[1::2]
    sums = rows[:, ::2].copy()
    sums[:, : grid.shape[1] // 2] += rows[:, 1::2]
    return sums


def _places(cells: int, ratio: float, blocks: int) -> tuple[Any, Any, Grid]:
    """The blocks whose centres lie either side of each cell, and the second one's share."""
    places = np.clip((np.arange(cells) + 0.5) / ratio - 0.5, 0, blocks - 1)
    before = places.astype(np.intp)
    return before, np.minimum(before + 1, blocks - 1), (places - before).astype(np.float32)


def open_by_area(grid: Grid, areas: tuple[float, ...]) -> Grid:
    """Return, for each of `areas`, the grid with its smaller peaks cut off.

    Each element is lowered to the highest level at which its connected patch, whatever its
    shape, has that area. A patch is followed only a few of its own widths past a tile's edge.
    """
    out = np.empty((len(areas), *grid.shape), np.float32)
    margin = round(2 * max(areas) ** (0.5 if min(grid.shape) > 1 else 1))
    corners = product(*(range(0, length, TILE) for length in grid.shape))

    def open_tiles(*_band: int) -> None:
        for top, left in corners:  # Tiles differ in size, so each thread takes the next one.
            up, back = min(top, margin), min(left, margin)
            tile = grid[top - up : top + TILE + margin, left - back : left + TILE + margin]
            opened = _open_tile(tile, areas)[:, up : up + TILE, back : back + TILE]
            out[:, top : top + TILE, left : left + TILE] = opened

    in_bands(open_tiles, len(grid), 8 * grid.size)
    return out


def _open_tile(tile: Grid, areas: tuple[float, ...]) -> Grid:
    """Open a tile of values that are positive or +0, which sort as their bits do."""
    padded = np.zeros((tile.shape[0] + 2, tile.shape[1] + 2), np.float32)
    padded[1:-1, 1:-1] = tile
    cells = np.arange(padded.size, dtype=np.uint32).reshape(padded.shape)[1:-1, 1:-1]
    # Sorting values with their indices attached is several times quicker than an argsort.
    keys = ((~tile.view(np.uint32)).astype(np.uint64) << np.uint64(32) | cells).ravel()
    keys.sort()
    out = np.empty((len(areas), padded.size), np.float32)
    order = keys.astype(np.uint32)
    kernels.open_by_area(padded.ravel(), order, padded.shape[1], np.array(areas, float), out)
    return out.reshape(-1, *padded.shape)[:, 1:-1, 1:-1]

"""Grids packed small enough for a page. `page/raster.js` unpacks them.

A grid that is too large is shrunk by a whole `step`, and may keep some tiles at full resolution.
Values become codes, with 0 for no data; the codes' bytes are deflated, low bytes first.
"""

import base64
import math
import zlib
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from itertools import product
from typing import Any

import numpy as np
from numpy.typing import NDArray

TILE = 64
#: The longest side of a canvas that every browser allows.
MAX_SIDE = 8192
#: Characters that a layer typically takes for each cell, at full resolution and when shrunk.
FULL_COST, SHRUNK_COST = 0.3, 0.62
#: The share of an allowance that full-resolution tiles may take.
TILE_SHARE = 0.3

Array = NDArray[Any]
Packed = dict[str, Any]


@dataclass(frozen=True)
class Layer:
    """A grid to pack.

    Attributes:
        make: Gives the 2-D grid, or None. Grids are made one at a time, to save memory.
        levels: How many values to tell apart. Whole numbers below 65,535 are kept exactly.
        peak: Whether a shrunk block shows its largest value rather than its mean.
        even: Whether levels are evenly spaced, rather than in proportion to the value.
    """

    make: Callable[[], Array | None]
    levels: int = 255
    peak: bool = False
    even: bool = False


class Allowance:
    """The characters that a page has left for grids, shared by weight among those to come."""

    def __init__(self, characters: int, weight: float) -> None:
        self._characters = characters
        self._weight = weight

    def pack(
        self,
        layers: Mapping[str, Layer],
        shape: tuple[int, int],
        *,
        weight: float,
        most_cells: int,
        tiles: Sequence[tuple[int, int]] = (),
        like: Packed | None = None,
    ) -> dict[str, Packed]:
        """Pack `layers` at the finest step that fits their share, which `weight` sets.

        `tiles` are the corners of tiles worth keeping at full resolution, the best first. Given
        `like`, the step and the tiles are that grid's, if they fit.
        """
        share = self._characters * weight / max(self._weight, weight)
        step = _finest_step(shape, min(most_cells, share / (FULL_COST * len(layers))))
        shrunk_cells = share / (SHRUNK_COST * len(layers))
        tiles = tiles[: int(TILE_SHARE * shrunk_cells) // TILE**2]
        if like:
            step, tiles = like["step"], like["tiles"]
        elif step > 1:
            step = max(step, _finest_step(shape, shrunk_cells - len(tiles) * TILE**2))
        while True:
            packed = {
                name: grid
                for name, layer in layers.items()
                if (grid := _pack_layer(layer, step, tiles if step > 1 else ()))
            }
            size = sum(len(grid["codes"]) for grid in packed.values())
            if size <= share or step >= max(shape):
                self._characters -= size
                self._weight -= weight
                return packed
            step += max(step // 8, 1)
            tiles = tiles[: len(tiles) * 7 // 8]


def shrink(grid: Array, step: int, peak: bool = False) -> Array:
    """The mean, or the peak, of each `step` x `step` block, leaving out NaN."""
    if step == 1:
        return grid
    starts = np.arange(0, grid.shape[1], step)
    small = np.empty((math.ceil(grid.shape[0] / step), starts.size))
    for row, out in enumerate(small):
        strip = grid[row * step : (row + 1) * step]
        if peak:
            out[:] = np.fmax.reduceat(np.fmax.reduce(strip), starts)
            continue
        sums = strip.sum(0, np.float64)
        counts = np.full(sums.size, len(strip))
        if np.isnan(sums).any():
            sums, counts = np.nansum(strip, 0, np.float64), (~np.isnan(strip)).sum(0)
        with np.errstate(invalid="ignore"):
            out[:] = np.add.reduceat(sums, starts) / np.add.reduceat(counts, starts)
    return small


def busiest_tiles(pulses: Array) -> list[tuple[int, int]]:
    """The corners of the tiles that got well over the average of `pulses`, the busiest first."""
    means = shrink(pulses, TILE)
    busy = np.argwhere(means > 1.25 * means.mean())
    order = np.argsort(-means[tuple(busy.T)], kind="stable")
    return [(int(row) * TILE, int(column) * TILE) for row, column in busy[order]]


def tiles_under(top: int, left: int, rows: int, columns: int) -> list[tuple[int, int]]:
    """The corners of the tiles that a box touches."""
    tops = range(top // TILE * TILE, top + rows, TILE)
    return list(product(tops, range(left // TILE * TILE, left + columns, TILE)))


def _finest_step(shape: tuple[int, int], cells: float) -> int:
    """The smallest step that leaves at most `cells` blocks."""
    rows, columns = shape
    if rows == 1:
        return math.ceil(columns / max(cells, 1))
    step = math.ceil(max(shape) / MAX_SIDE)
    while math.ceil(rows / step) * math.ceil(columns / step) > max(cells, 1):
        step += 1
    return step


def _pack_layer(layer: Layer, step: int, tiles: Sequence[tuple[int, int]]) -> Packed | None:
    grid = layer.make()
    if grid is None:
        return None
    overview = shrink(grid, step, layer.peak)
    values, whole = overview.ravel(), grid.dtype.kind != "f"
    if tiles:
        patches = np.full((len(tiles), TILE, TILE), np.nan)
        for patch, (top, left) in zip(patches, tiles, strict=True):
            window = grid[top : top + TILE, left : left + TILE]
            patch[: window.shape[0], : window.shape[1]] = window
        values = np.concatenate([values, patches.ravel()])
    rows, columns = overview.shape
    del grid, overview
    codes, scale = _quantise(values, layer)
    planes = [codes.astype(np.uint8)]
    if scale["levels"] > 255:
        planes.append((codes >> 8).astype(np.uint8))
    # Speckle has no repeats to find, so run lengths are both the quickest and the smallest.
    deflate = zlib.compressobj(strategy=zlib.Z_RLE)
    data = b"".join([*(deflate.compress(plane.data) for plane in planes), deflate.flush()])
    return {
        "rows": rows,
        "columns": columns,
        "step": step,
        "peak": layer.peak,
        "whole": whole,
        "tile": TILE,
        "tiles": list(tiles),
        "codes": base64.b64encode(data).decode(),
        **scale,
    }


def _quantise(values: Array, layer: Layer) -> tuple[NDArray[np.uint16], Packed]:
    """Codes from 1 up, and the scale that undoes them.

    Code c stands for u = first + (c - 1) spacing or, given a knee, for knee sinh(u), which is
    linear below the knee and logarithmic above it, and so takes zeros, signs and any range.
    """
    known = np.isfinite(values)
    kept = values[known]
    knee, levels, exact = None, layer.levels, False
    if kept.size == 0:
        kept = np.zeros(1)
    if kept.dtype.kind != "f" and kept.max() < 2**16 - 1:
        levels, exact = int(kept.max()) - int(kept.min()) + 1, True
    elif not layer.even and kept.any():
        sizes = kept[kept != 0]
        np.abs(sizes, out=sizes)
        knee = max(
            float(np.quantile(sizes[:: sizes.size // 9973 + 1], 0.1)), 1e-12 * float(sizes.max())
        )
        del sizes
    position = kept.astype(np.float64, copy=False)
    if knee:
        position /= knee
        np.arcsinh(position, out=position)
    first = float(position.min())
    spacing = (float(position.max()) - first) / max(levels - 1, 1) or 1.0
    position -= first
    position /= spacing
    position += 1.5
    codes = np.zeros(values.size, np.uint16)
    codes[known] = position
    levels = int(position.max())
    return codes, {
        "levels": levels,
        "first": first,
        "spacing": spacing,
        "knee": knee,
        "exact": exact,
    }

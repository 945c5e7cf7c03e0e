"""Where the clutter is: what is raised over the floor, and too large or too rugged for a target."""

from typing import Any

import numpy as np
from scipy.ndimage import grey_closing, grey_opening

from dwell_api.model import Mask
from dwellctl.grids import Grid
from dwellctl.ground.clutter.cells import LEAST_REACH, REACH, Wraps, along_range, find_basins
from dwellctl.ground.clutter.gamma import CLEAR, DISTINCT
from dwellctl.ground.clutter.spread import STRIDE

#: Fewer peaks than this in one region are targets. More are rough ground.
_CROWD = 6
#: Only a target this many times over the floor has skirts so wide as to pass for clutter.
_STRONG = 100


def find_clutter(raised: Mask, means: Grid, floor: Grid, looks: Grid, wraps: Wraps) -> Mask:
    """Three masks: the clutter, the rugged part of it, and the wide targets."""
    widened = along_range(raised, 1) > 0
    rugged, strong, short = _regions(widened & (looks > 0), means, floor, looks, wraps)
    joined = along_range(~widened, 1) == 0  # Gaps of two bins close.
    long = along_range(along_range(joined, REACH // 2) > REACH, REACH // 2) > 0
    if len(means) > LEAST_REACH:  # What falls away from the first bin may be of any length.
        falling = joined & (means < _STRONG * np.minimum.accumulate(means))
        near = np.logical_and.accumulate(falling) & (DISTINCT * means[0] > means[2])
        near &= near[LEAST_REACH] | (floor[0] > DISTINCT * floor[LEAST_REACH])
        long, strong = long | near, strong & ~(near & (means[0] > means.max(0) / 10))
    rugged = _closed(rugged & joined, wraps, across=3) & ~strong
    clutter = _closed(rugged | long, wraps, across=1) & ~strong
    return np.stack([clutter, rugged, strong | short & ~clutter])


def _regions(chosen: Mask, means: Grid, floor: Grid, looks: Grid, wraps: Wraps) -> Mask:
    """Three masks: the regions with a crowd of peaks, strong targets, and other wide ones."""
    cells, basin, region = find_basins(chosen, means, floor, looks, wraps, CLEAR)

    def total(values: Any, group: Any = region) -> Any:
        return np.bincount(group, values)[group]

    crowd, ratios = total(basin == np.arange(len(basin))) >= _CROWD, means[cells] / floor[cells]
    # A strong target's cells within 10 dB lie close to its top, and hold half of its region's
    # power, or an eighth if it towers over a region that fades into the floor.
    top, power = np.where(crowd, basin, region), means[cells]
    body, far = power > power[top] / 10, np.abs(cells[0] - cells[0][top]) > REACH // 2
    towers = np.log(ratios[top]) * total(None) > 2.5 * total(np.log(ratios))
    strong = total(power * body, top) > total(power) / np.where(towers, 8, 2)
    # Its own sidelobes raise the floor of its few rings, so it is set against the rings around.
    rings = floor.reshape(len(floor), -1).mean(1)
    lifts = (rings / grey_opening(rings, REACH // 2 + 1))[cells[0]]
    strong &= ((ratios * lifts)[top] > _STRONG) & (total(body & far, top) == 0)
    wide = total(None) > min(REACH, 3 * means[0].size)  # What is smaller may be one of many spikes.
    marks = np.zeros((3, *means.shape), bool)
    marks[0][cells], marks[1][cells] = crowd, strong & (wide | crowd)
    marks[2][cells] = wide & ~crowd & (total(far) == 0)
    return marks


def _closed(cells: Mask, wraps: Wraps, across: int) -> Mask:
    """`cells` with the gaps filled that are within a stride in range, or narrower than `across`."""
    size = [STRIDE + 1, *[across] * (cells.ndim - 1)]
    modes = ["wrap" if turns else "nearest" for turns in wraps]
    return np.asarray(grey_closing(cells, size, mode=modes)) if cells.any() else cells

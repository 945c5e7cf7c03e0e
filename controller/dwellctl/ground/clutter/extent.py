"""Where the clutter is: what is raised over the floor, and too large or too rugged for a target."""

import numpy as np
from scipy.ndimage import grey_closing

from dwell_api.model import Mask
from dwellctl.grids import Grid
from dwellctl.ground.clutter.cells import Wraps, along_range, find_basins, offsets
from dwellctl.ground.clutter.gamma import CLEAR, DISTINCT
from dwellctl.ground.clutter.level import LEAST_REACH, REACH
from dwellctl.ground.clutter.spread import STRIDE, around

#: Fewer peaks than this, in one region or one neighbourhood, are targets. More are rough ground.
_CROWD = 6
#: Only a target this many times over the floor has skirts so wide as to pass for clutter.
_STRONG = 100


def find_clutter(raised: Mask, means: Grid, floor: Grid, looks: Grid, wraps: Wraps) -> Mask:
    """The cells of clutter; of the rugged part of it; of strong targets; and of any few targets."""
    widened = along_range(raised, 1) > 0
    few, rugged, strong = survey(widened & (looks > 0), means, floor, looks, wraps)
    joined = along_range(~widened, 1) == 0  # Gaps of two bins close.
    long = along_range(along_range(joined, REACH // 2) > REACH, REACH // 2) > 0
    if len(means) > LEAST_REACH:  # What falls away from the first bin may be of any length.
        near = np.logical_and.accumulate(joined)
        near &= near[LEAST_REACH] | (floor[0] > DISTINCT * floor[LEAST_REACH])
        near &= DISTINCT * means[0] > means[2]
        long, strong = long | near, strong & ~(near & (means[0] > means.max(0) / 10))
    rugged = _closed(rugged & joined, wraps, across=3)
    return np.stack(
        [_closed(rugged | long, wraps, across=1) & ~strong, rugged, strong, raised & few]
    )


def survey(chosen: Mask, means: Grid, level: Grid, looks: Grid, wraps: Wraps) -> Mask:
    """Where `chosen` cells have few peaks; their regions that have a crowd; and strong targets."""
    cells, basin, region = find_basins(chosen, means, level, looks, wraps, CLEAR)
    tops, excess = np.flatnonzero(basin == np.arange(len(basin))), means - level
    at, own = tuple(side[tops] for side in cells), np.ones(len(tops), bool)
    # A peak does not count if it could be a sidelobe of the strongest cell in line with it. An
    # untapered aperture's lobes, the highest, fall as the square of their distance in widths.
    for axis, size in enumerate(excess.shape):
        line, top = at[:axis] + at[axis + 1 :], excess.max(axis, keepdims=True)
        lobe = top.squeeze(axis) * (excess > top / 2).sum(axis) ** 2 / 3
        apart = offsets(at[axis], excess.argmax(axis)[line], size, wraps[axis])
        own &= (apart == 0) | (excess[at] * apart**2 > lobe[line])
    crowd, power = np.bincount(region[tops], own)[region] >= _CROWD, excess[cells].clip(0)
    # A strong target's cells within 10 dB lie close to its top, and hold half of its region's
    # power, or an eighth, if it towers over a region that fades into the floor.
    top = np.where(crowd, basin, region)
    body, far = power > power[top] / 10, np.abs(cells[0] - cells[0][top]) > REACH // 2
    size, logs = np.bincount(region)[region], np.log(means[cells] / level[cells])
    towers = logs[top] > 2.5 * np.bincount(region, logs)[region] / size
    share = np.bincount(top, power * body)[top] / np.bincount(region, power + 1e-30)[region]
    strong = (share > np.where(towers, 1 / 8, 1 / 2)) & (size > REACH)
    strong &= (np.bincount(top, body & far)[top] == 0) & (power > _STRONG * level[cells])[top]
    marks = np.zeros((3, *means.shape), bool)
    marks[0][at], marks[1][cells], marks[2][cells] = own, crowd, strong
    marks[0] = around(marks[0], wraps) < _CROWD - 0.5
    return marks


def _closed(cells: Mask, wraps: Wraps, across: int) -> Mask:
    """`cells` with the gaps filled that are within a stride in range, or narrower than `across`."""
    size = [STRIDE + 1, *[across] * (cells.ndim - 1)]
    modes = ["wrap" if turns else "nearest" for turns in wraps]
    return np.asarray(grey_closing(cells, size, mode=modes)) if cells.any() else cells

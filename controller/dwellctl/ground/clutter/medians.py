"""An ordered-statistic level along each line, for where the other lines are no guide.

A running median ignores targets up to half its length, and follows any steady rise or fall.
"""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from dwell_api.model import Floats, Mask
from dwellctl.grids import Grid

#: The cells on each side of a running median. Anything longer than this is clutter.
REACH = 24
#: The cells that show the level at the very end of a line.
_SHORT = 7
_CHUNK_CELLS = 2**15


def median(values: Grid) -> Grid:
    """The median along the last axis, leaving out NaN; NaN if there is nothing else."""
    ordered, size = np.sort(values), values.shape[-1]
    if not np.isnan(ordered[..., -1]).any():
        return np.asarray((ordered[..., (size - 1) // 2] + ordered[..., size // 2]) / 2)
    count = size - np.isnan(ordered).sum(-1, keepdims=True)
    middle = np.concatenate([(count - 1) // 2, count // 2], -1)
    return np.asarray(np.take_along_axis(ordered, middle, -1).mean(-1))


def running_level(values: Grid, looks: Floats) -> tuple[Grid, Grid]:
    """Each cell's level, and the looks that it is worth.

    Args:
        values: Lines by cells; above 0, or NaN where nothing was measured.
        looks: The looks behind a cell of each line.
    """
    deviation = (1 / np.sqrt(looks)).astype(np.float32)
    (first, steep_first), (last, steep_last) = (
        _end_level(line, deviation) for line in (values, values[:, ::-1])
    )
    size = values.shape[1]
    padded = np.concatenate([np.tile(first, (REACH, 1)).T, values, np.tile(last, (REACH, 1)).T], 1)
    windows = sliding_window_view(padded, 2 * REACH + 1, axis=1)
    step = max(_CHUNK_CELLS // size, 1)
    level = np.concatenate([median(windows[at : at + step]) for at in range(0, len(values), step)])

    place = np.arange(size)
    counted = np.pad(np.cumsum(~np.isnan(values), 1, np.float32), ((0, 0), (1, 0)))
    cells = counted[:, np.minimum(place + REACH + 1, size)] - counted[:, (place - REACH).clip(0)]
    for steep, inward in ((steep_first, place), (steep_last, place[::-1])):
        cells[steep] = np.minimum(cells[steep], 2 * inward + 2)
    # A cell that is high enough to matter has itself raised its median by half a rank.
    level *= np.exp(-deviation[:, None] / np.maximum(cells, REACH))
    # A median is worth 0.48 of a mean for one look, and 2 / pi for many.
    worth = (0.637 * looks - 0.157).astype(np.float32)
    return _square_steps(level, deviation), np.maximum(cells - 1, 1) * worth[:, None]


def _end_level(values: Grid, deviation: Grid) -> tuple[Grid, Mask]:
    """The level just before each line's first cell, and whether the line is steep there."""
    level = median(values[:, :REACH])
    if values.shape[1] < 2 * _SHORT:
        return level, np.zeros(len(values), bool)
    # The first cell alone does not make a line steep: it may be a target.
    climbs = np.log(values[:, 1:3] / level[:, None]).mean(1) > 1.5 * deviation
    if values.shape[1] >= 2 * REACH:
        fall = level / median(values[:, REACH : 2 * REACH])
        # Carry a slope on to the end. Clutter steepens there, so heed the first cells too.
        end = np.fmax(level * np.sqrt(fall), median(values[:, :3]) * np.exp(deviation))
        level = np.where(np.log(fall) > 0.8 * deviation, end, level)
    nearby = median(values[:, :_SHORT])
    drops = ~climbs & (np.log(level / nearby) > 2 * deviation)
    level = np.where(drops, nearby, level)
    return np.where(climbs, np.fmax(level, values[:, :2].max(1)), level), climbs | drops


def _square_steps(level: Grid, deviation: Grid) -> Grid:
    """Just inside a step in the clutter a median sags, so take the level further in."""
    squared, half = level.copy(), REACH // 2
    if level.shape[1] > 2 * REACH:
        for line, out in ((level, squared), (level[:, ::-1], squared[:, ::-1])):
            logs = np.log(line)
            outside, edge = logs[:, :-REACH], logs[:, half + 2 : 2 - half]
            rise, further = edge - outside, logs[:, REACH:] - edge
            step = (rise > 1.5 * deviation[:, None]) & (rise > 2 * further)
            np.fmax(out[:, half:-half], line[:, REACH:], out=out[:, half:-half], where=step)
    return squared

"""The background's level in each cell. Grids are ranges by lines, a line being a column of cells.

A cell is judged by its ring: the other cells at its range. That follows any change with range,
however steep. A line that departs from the rings, as in a sector of clutter, is judged by itself.
"""

import numpy as np

from dwell_api.model import Mask
from dwell_api.rules import expand_blocks
from dwellctl.grids import Grid
from dwellctl.ground.clutter.gamma import jointly, quantile
from dwellctl.ground.clutter.medians import median, running_level
from dwellctl.ground.clutter.tiles import tile_sums, window_sums

#: With fewer lines than this, one target could fill half of a ring.
_LEAST_LINES = 8
#: Rings are pooled up to about this many cells, at which CFAR loses under 0.1 dB at 8 pulses.
_POOLED_CELLS = 128
#: A cell this many sigmas up, as 1 in 10,000 of noise are, has no part in a level.
_CENSORED = 3.7
#: What departs by this many sigmas is not chance, even among some thousands of comparisons.
_DEPARTS = 4.0
#: Departures are sought in strips of this many range bins, and in tiles of so many strips.
_STRIP = (16, 1)
_TILES = ((1, 1), (4, 1), (2**20, 1), (1, 8), (4, 8))
#: A ring this many times as bright as those around it is a ridge, which every line has.
_RIDGE = 1.5


def estimate_level(means: Grid, looks: Grid, lit: Mask) -> tuple[Grid, Grid]:
    """Each cell's level without its own returns, and the looks behind that level.

    Args:
        means: Each cell's mean return, above 0.
        looks: The looks behind each mean, above 0.
        lit: False where a cell has no returns, and its mean and looks mean nothing.
    """
    typical = (means / quantile(looks, 0)).astype(np.float32, copy=False)
    typical[~lit] = np.nan
    apart, profile = lit.any(0), None
    level, reference = np.ones_like(means), np.zeros_like(means)
    if (lines := np.count_nonzero(apart)) >= _LEAST_LINES:
        profile = median(typical)
        level, reference = _by_rings(means, looks, lit, profile)
        departs = _departing_lines(means / level, lit * jointly(looks, reference))
        # A cell that is all but alone in its ring has only its line to go by.
        departs |= (lit & (reference < _LEAST_LINES / 4)).any(0)
        if not (departs := departs & apart).any():
            return level, reference
        if lines - np.count_nonzero(departs) >= _LEAST_LINES:
            apart, profile = departs, median(typical[:, ~departs])
            level, reference = _by_rings(means, looks, lit & ~apart, profile)
    rows = np.flatnonzero(lit.any(1))
    cells = np.ix_(rows, np.flatnonzero(apart))
    ripple, ridges = (1, 0) if profile is None else _shared(typical[cells], profile[rows, None])
    own, reference[cells] = _by_lines((typical[cells] / ripple).T, looks[cells].T)
    level[cells] = np.maximum(own * ripple, ridges)
    return level, reference


def _by_rings(means: Grid, looks: Grid, used: Mask, profile: Grid) -> tuple[Grid, Grid]:
    """The mean of each cell's ring, by pulses, which adaptive counts do not bias."""
    weights = looks * (used & (means <= profile[:, None] * quantile(looks, _CENSORED)))
    sums = weights * means
    ring_sums, ring_looks = sums.sum(1, np.float64), weights.sum(1, np.float64)
    if reach := _POOLED_CELLS // (2 * int(used.any(0).sum()) + 1):
        pooled_sums, pooled_looks = window_sums(ring_sums, reach), window_sums(ring_looks, reach)
        expected = ring_looks * pooled_sums / np.maximum(pooled_looks, 1e-9)
        uneven = np.abs(ring_sums - expected) * np.sqrt(ring_looks) > _DEPARTS * expected
        alone = uneven | (np.convolve(uneven, np.ones(2 * reach + 1))[reach:-reach] > 0)
        ring_sums = np.where(alone, ring_sums, pooled_sums)
        ring_looks = np.where(alone, ring_looks, pooled_looks)
    reference = ring_looks.astype(np.float32)[:, None] - weights
    level = ring_sums.astype(np.float32)[:, None] - sums
    known = (reference > 0.1) & (level > 0)
    return np.divide(level, reference, out=means.copy(), where=known), reference * known


def _departing_lines(ratios: Grid, weights: Grid) -> Mask:
    """The lines with a stretch above or below its level. A few bright cells make none."""
    departures = np.minimum(weights * (ratios - 1), 3 * np.sqrt(weights) + 1)
    strips, strip_weights = tile_sums(departures, _STRIP), tile_sums(weights, _STRIP)
    apart = np.zeros(ratios.shape[1], bool)
    for tile in _TILES:
        departs = np.abs(tile_sums(strips, tile)) > _DEPARTS * np.sqrt(
            tile_sums(strip_weights, tile)
        )
        if departs.any():
            apart |= expand_blocks(departs, tile, strips.shape).any(0)
    return apart


def _by_lines(typical: Grid, looks: Grid) -> tuple[Grid, Grid]:
    """Running medians of lines by cells, as cells by lines. Extended targets are then left out."""
    line_looks = np.mean(looks, 1, where=~np.isnan(typical))
    level, reference = running_level(typical, line_looks)
    bright = typical > level * quantile(looks, 1.5 * _CENSORED)
    if (again := np.count_nonzero(bright, 1) > 2).any():
        rest = np.where(bright, np.nan, typical)[again]
        level[again] = np.fmin(level[again], running_level(rest, line_looks[again])[0])
    return np.where(np.isnan(level), 1, level).T, reference.T


def _shared(typical: Grid, profile: Grid) -> tuple[Grid, Grid]:
    """What each line has of the rings' `profile`: a factor on its level, and a floor under it.

    Ripple all along the range, as from a receiver's gain, multiplies whatever a line holds. A few
    ridges only add to it. They may be a strong target's sidelobes, and must not explain it away.
    """
    around = running_level(profile.T, np.ones(1))[0].T
    # At a range that only these lines have measured, the rings say nothing of their own.
    profile = np.where(np.isnan(profile), np.nan_to_num(around, nan=1), profile)
    ridges = np.where(profile > _RIDGE * around, profile, 0)
    if len(profile) == 1:
        return np.ones_like(profile), ridges
    plain, divided = (np.diff(np.log(each), axis=0).T ** 2 for each in (typical, typical / profile))
    return np.where(median(divided) < 0.6 * median(plain), profile, 1), ridges

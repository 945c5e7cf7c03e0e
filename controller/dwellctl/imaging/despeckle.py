"""A smoothed image for people to look at: Lee's filter, run from coarse cells to fine ones.

At each scale, a cell moves from what the coarser scale expects towards its own mean, as far as its
pulses can be trusted against the detail that its neighbourhood shows. So even ground is averaged
widely, while edges, shadows and well-measured cells are kept.

The constants were set on six real scenes and six ships, where doubling one moves the error by a
tenth of a decibel or two.
"""

import numpy as np

from dwell_api.model import Counts, Floats
from dwellctl.grids import Grid
from dwellctl.kernels.filters import enlarge, halve

#: The squared relative spread between nearby cells, which bounds what one tells of the others.
_TEXTURE = 0.15
#: The squared relative detail that a scale is expected to add, and what that guess weighs.
_DETAIL, _DETAIL_WEIGHT = 0.03, 100.0
#: Pulse noise passes this log-likelihood ratio in one cell of 10,000, so more is detail.
_MOST_SURPRISE = 8.0
#: Detail is measured within this many cells, each way.
_AROUND = 3
#: This scales the binomial filter, so that a filtered count of looks is an inverse variance.
_NEAR = np.float32(16 / 36)
#: Rows are refined in strips of about this many cells, which bounds the memory, and each strip is
#: read with the rows that the filters reach.
_STRIP_CELLS, _REACH = 2**18, 2 * _AROUND + 1
_TINY = 1e-12


def despeckle(image: Floats, pulses: Counts) -> Grid:
    """Return the ML `image` with its pulse noise smoothed, given the `pulses` behind each cell."""
    unknown, looks = np.isnan(image), pulses.astype(np.float32)
    looks[unknown] = 0
    low, high = min(float(np.nanmin(image)), 0), float(np.nanmax(image))
    if high == low or not looks.any() or image.ndim > 2:
        return image.astype(np.float32)
    del pulses  # Writing the results is a run's peak of memory.
    # A receiver that subtracts its noise has returns down to minus that, so this puts it back.
    means = image - low
    del image
    means = (means / (high - low) + _TINY).astype(np.float32, copy=False)
    means[unknown] = 0
    smooth = _at_every_scale(np.atleast_2d(means), np.atleast_2d(looks)).reshape(means.shape)
    del means, looks
    smooth = np.clip(smooth - _TINY, 0, 1, out=smooth) * (high - low) + low
    smooth[unknown] = np.nan
    return smooth


def _at_every_scale(means: Floats, looks: Grid) -> Grid:
    if means.size == 1:
        return means
    weights = looks / (1 + _TEXTURE * looks)
    coarse_looks, coarse_sums = halve(weights), halve(np.multiply(weights, means, out=weights))
    del weights
    coarse_sums /= np.maximum(coarse_looks, _TINY)
    coarse = _at_every_scale(coarse_sums, coarse_looks)
    del coarse_sums, coarse_looks
    out = enlarge(coarse, 2, means.shape)
    height, overwritten = max(_STRIP_CELLS // means.shape[1], 8 * _REACH), out[:0]
    for top in range(0, len(means), height):
        above = min(top, _REACH)
        rows = np.s_[top - above : top + height + _REACH]
        expected = np.concatenate([overwritten, out[top : rows.stop]])
        overwritten = expected[above:][height - _REACH : height]
        out[top : top + height] = _refine(expected, means[rows], looks[rows])[above:][:height]
    return out


def _refine(expected: Grid, means: Floats, looks: Grid) -> Grid:
    """Add the detail that each cell's nearest neighbours show, and then its own."""
    weights = looks / (1 + _TEXTURE * looks)
    near_looks, sums = (
        _NEAR * _around(grid, 1, 2) for grid in (weights, weights * means / expected)
    )
    ratios = sums / np.maximum(near_looks, _TINY)
    expected = expected * _lee(ratios, near_looks)
    return expected * _lee(means / expected, looks)


def _around(grid: Floats, reach: int, own: int = 1) -> Grid:
    """The sum within `reach` cells each way, in which a cell's row and column count `own` times.

    `filters.box_sum` is no quicker on a strip, and a search would have to compile it just for this.
    """
    for _axis in range(2):
        lines, grid = grid, grid * np.float32(own)
        for step in range(1, reach + 1):
            grid[step:] += lines[:-step]
            grid[:-step] += lines[step:]
        grid = grid.T
    return np.asarray(grid, np.float32)


def _lee(ratios: Floats, looks: Grid) -> Grid:
    """Shrink towards 1 the `ratios` of what was measured to what was expected."""
    weights = np.square(looks / (1 + _TEXTURE * looks))
    beyond_noise = np.square(ratios - 1) - np.square(ratios) / (looks + 1)
    detail = _around(weights * beyond_noise, _AROUND) + _DETAIL_WEIGHT * _DETAIL
    detail = looks * np.maximum(detail / (_around(weights, _AROUND) + _DETAIL_WEIGHT), _DETAIL / 2)
    surprise = looks * (ratios - 1 - np.log(np.maximum(ratios, _TINY)))
    detail += np.maximum(surprise - _MOST_SURPRISE, 0)
    # Pulse noise falls with brightness, so a cell that looks dark is trusted more on each round.
    shrunk = np.ones_like(ratios)
    for _round in range(3):
        noise = np.square(np.clip(shrunk, 1e-6, 1))
        shrunk = (noise + detail * ratios) / (noise + detail)
    return shrunk

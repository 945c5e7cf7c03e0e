"""The background's level. Grids have range as their first axis; a ring is all at one range."""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy.ndimage import convolve1d

from dwell_api.model import Mask
from dwellctl.grids import Grid
from dwellctl.ground.clutter.cells import LEAST_REACH, REACH, along_range
from dwellctl.ground.clutter.gamma import DISTINCT, SURE, quantile

#: With fewer cells than this, one target could fill a ring.
LEAST_RING = 8
#: Rings are pooled up to about this many cells, at which CFAR loses under 0.1 dB at 8 pulses.
_POOLED_CELLS = 128
#: The floor starts from a ring's lowest tenth, and so holds until clutter fills nine tenths. These
#: are that share, and its normal deviate.
_LOW_SHARE, _LOW_SIGMAS = 0.1, -1.28


def ring_floor(means: Grid, looks: Grid, lit: Mask) -> tuple[Grid, Grid]:
    """The mean of the quiet cells of each cell's ring, without its own, and the looks behind it.

    It follows any change with range, however steep. An ordered statistic finds the quiet cells.
    Their mean is by looks, which adaptive counts do not bias.
    """
    shape, cells = means.shape, int(lit.any(0).sum())
    rings = len(means) if cells >= LEAST_RING else 1
    means, looks, lit = means.reshape(rings, -1), looks.reshape(rings, -1), lit.reshape(rings, -1)
    ordered = np.sort(np.where(lit, means / quantile(looks, _LOW_SIGMAS), np.inf))
    floor = ordered[np.arange(rings), (_LOW_SHARE * lit.sum(1)).astype(int)]
    # First each cell counts alike, since a few long dwells may all lie on faint clutter.
    quiet = lit & (means <= floor[:, None] * np.maximum(bars := quantile(looks, SURE), DISTINCT))
    floor = (means * quiet).sum(1) / np.maximum(quiet.sum(1), 1).astype(np.float32)
    weights = looks * (lit & (means <= floor[:, None] * bars))
    sums = weights * means
    ring_sums, ring_looks = sums.sum(1, float), weights.sum(1, float)
    if rings > 1 and (reach := _POOLED_CELLS // (2 * cells + 1)):
        pool = np.stack([ring_sums, ring_looks])
        pool = convolve1d(pool, np.ones(2 * reach + 1), mode="constant")
        expected = ring_looks * pool[0] / np.maximum(pool[1], 1e-9)
        uneven = np.abs(ring_sums - expected) * np.sqrt(ring_looks) > SURE * expected
        ring_sums, ring_looks = np.where(along_range(uneven, reach), [ring_sums, ring_looks], pool)
    reference = ring_looks.astype(np.float32)[:, None] - weights
    others = ring_sums.astype(np.float32)[:, None] - sums
    known = lit & (reference > 0.1) & (others > 0)
    floors = np.divide(others, reference, out=means.copy(), where=known)
    return floors.reshape(shape), (reference * known).reshape(shape)


def departs(ratios: Grid, lit: Mask) -> Mask:
    """Where too many cells along range lie on one side of 1 for chance: a sign test."""
    signs = np.sign(ratios - 1).astype(np.int8) * lit
    return along_range(signs, REACH) ** 2 > (SURE + 1) ** 2 * along_range(lit, REACH)


def running_median(
    typical: Grid, floor: Grid, looks: Grid, members: Mask, wanted: Mask
) -> tuple[Grid, Grid]:
    """For each `wanted` cell, the median of the `members` around it in range, and its looks.

    The cell itself is left out, and the window is as long on one side as on the other, so that it
    follows a slope to its end. With no members, the median has no looks.
    """
    # Cells that follow the floor's every step, as under a receiver's gain, keep its ripple.
    pairs = wanted[1:] & wanted[:-1]
    own, floors = (np.log(grid[1:][pairs] / grid[:-1][pairs]) for grid in (typical, floor))
    ripple = floor if np.abs(own - floors).sum() < np.abs(own).sum() else np.ones_like(floor)
    bins, steps = len(floor), np.abs(np.arange(-REACH, REACH + 1))
    padded = np.full((floor[0].size, bins + 2 * REACH), np.inf, np.float32)
    padded[:, REACH:-REACH] = np.where(members, typical / ripple, np.inf).reshape(bins, -1).T
    parts, places = [], np.argwhere(wanted.reshape(bins, -1))
    for rows, lines in (part.T for part in np.array_split(places, len(places) // 2**15 + 1)):
        window = sliding_window_view(padded, len(steps), 1)[lines, rows]
        held = window < np.inf
        reach = REACH - np.maximum(held.argmax(1), held[:, ::-1].argmax(1))
        reach = np.minimum(np.maximum(reach, LEAST_REACH), np.minimum(rows, bins - 1 - rows))
        window[(steps > reach[:, None]) | (steps == 0)] = np.inf
        window.sort()
        count = (window < np.inf).sum(1)
        middle = np.take_along_axis(window, np.stack([(count - 1) // 2, count // 2], 1), 1)
        parts.append([np.sqrt(middle).prod(1), count])
    medians, counts = np.concatenate(parts, 1)
    each = np.minimum(looks[wanted], looks.mean(0)[np.nonzero(wanted)[1:]])
    # A median is worth 0.48 of a mean for one look, and 2 / pi for many.
    return np.where(counts, ripple[wanted] * medians, typical[wanted]), 0.55 * counts * each

"""How widely the background spreads about its level, beyond the speckle of its pulses."""

from typing import Any

import numpy as np
from scipy.ndimage import uniform_filter

from dwell_api.model import Mask
from dwellctl.grids import Grid
from dwellctl.ground.clutter.cells import Wraps
from dwellctl.ground.clutter.gamma import CLEAR, SURE

#: Powers are taken as normal after this root. The cube root would suit a gamma distribution, and
#: the logarithm log-normal land. This lies between, as Weibull and K clutter do.
_ROOT = 8
#: A neighbourhood is this many cells wide, and moves along range in strides. It is 5 strides long,
#: for a spread good to 5%, or up to 13 on a narrow grid.
_WIDTH, STRIDE = 17, 8


def rise(ratios: Any) -> Grid:
    """Ratios to the median on the scale of `roughness`, which is near that of their logarithms."""
    return np.asarray(_ROOT * (np.exp(np.log(ratios) / _ROOT) - 1))


def around(values: Any, wraps: Wraps) -> Grid:
    """The sum over each cell's neighbourhood. Range is the first axis."""
    strips = np.zeros((-(-len(values) // STRIDE), *values.shape[1:]), np.float32)
    for first in range(STRIDE):
        strips[: len(values[first::STRIDE])] += values[first::STRIDE]
    size = np.array([min(5 * max(_WIDTH // values[0].size, 1), 13) | 1] + [_WIDTH] * len(wraps[1:]))
    size = np.where(wraps, np.minimum(size, np.array(values.shape) - 1 | 1), size)
    sums = uniform_filter(strips, size, mode=["wrap" if turns else "constant" for turns in wraps])
    return np.asarray(sums * np.float32(np.prod(size))).repeat(STRIDE, 0)[: len(values)]


def roughness(ratios: Grid, speckle: Any, members: Mask, wraps: Wraps) -> Grid | float:
    """The variance of the `members` around each cell beyond their `speckle`; 0 if none shows.

    Only what lies over the median is measured, since only that side raises false alarms. No cell
    counts as more than clear of the rest, going at first by the lower side, where no target lies.
    """
    rises = rise(ratios)
    squares, most = 2 * np.square(np.maximum(rises, 0)), 2 * CLEAR**2
    # Under speckle alone, each cell's surplus has a variance of 5.
    surplus, count = (np.minimum(squares / speckle, most) - 1) * members, around(members, wraps) + 1
    # What the whole scan shows, by a twentieth or more, needs little proof in any one place.
    widely = surplus.sum() > SURE * np.sqrt(5 * members.sum()) + members.sum() / 20
    if not (shown := around(surplus, wraps) > (1 if widely else SURE) * np.sqrt(5 * count)).any():
        return 0.0
    rough = around(4 * np.square(np.minimum(rises, 0)) * members, wraps).clip(0) / count
    for _ in range(2):  # Nor can six cells, as of one target, sway a small patch.
        clipped = np.minimum(squares, np.minimum(most, count / 6) * (speckle + rough))
        rough = around((clipped - speckle) * members, wraps).clip(0) / count
    return np.asarray(rough * shown)

"""The ground's level, which varies over the scene, and its spread.

Lengths are in target widths, areas in target areas, and brightness appears only in ratios, so no
constant depends on a scene's units, resolution or gain. They were set on generated scenes, the
odd rows of the ships' index, and the six scenes of docs/explanation/imaging.md.
"""

import math
from dataclasses import dataclass

import numpy as np

from dwell_api.model import Floats
from dwellctl.grids import Grid
from dwellctl.ground.terrain.blocks import Blocks
from dwellctl.kernels.filters import box_mean, box_sum, dilate, open_by_area

#: A smaller patch than the first area is a glint, and a larger one than the second is terrain.
GLINT, TERRAIN = 0.7, 9.0
#: The width of a block's surroundings.
SURROUNDINGS = 4
#: What its neighbours are worth to a block, in looks, where gaps between targets must show.
SHARP_LOOKS = 0.5
#: The ground is at most this many times the level of those gaps.
OVER_GAPS = 2.0
#: A body this many times as bright as the ground is left out of its ripple and its spread.
BARE = 1.6
#: A block's weight is at most about that of this many looks, however many pulses it has had.
AMPLE_LOOKS = 5.0
#: A spread below this can't be told from pulse noise at the usual budgets.
LEAST_SPREAD = 0.05


@dataclass(frozen=True, kw_only=True, eq=False)
class Ground:
    """What lies under the targets, on the grid of blocks.

    Attributes:
        level: Its brightness.
        spread: Its relative deviation about that level, at a target's size, without pulse noise.
        bodies: The brightness of all that is larger than a glint: the ground, and the targets.
        relief: The level without its ripple.
        reach: How many blocks the surroundings reach each way.
    """

    level: Grid
    spread: float
    bodies: Grid
    relief: Grid
    reach: int

    def roughness(self) -> Grid:
        """How far the relief's log departs from a steady slope near each block, as on a coast."""
        logs = np.log(self.relief)
        return np.sqrt(box_mean(np.square(logs - box_mean(logs, self.reach)), self.reach))


def measure_ground(blocks: Blocks) -> Ground:
    """Estimate the ground from the blocks.

    The level lies midway between the terrain, which follows coasts and steps of gain, and the
    mean of the surroundings, which is high in broken country. A crowd of targets raises both, but
    not the gaps within it.
    """
    look, looks, sums = blocks.look, blocks.looks, blocks.sums
    reach = int(SURROUNDINGS * max(look.width, 2) / 2)
    bodies, terrain = open_by_area(blocks.narrow, (GLINT * look.area, TERRAIN * look.area))
    sharp = (sums + SHARP_LOOKS * blocks.narrow) / (looks + SHARP_LOOKS)
    gaps = dilate(open_by_area(sharp, (TERRAIN * look.area,))[0], 1)
    level = relief = np.minimum(
        np.sqrt(terrain * box_mean(blocks.matched, reach)), OVER_GAPS * gaps
    )

    bare = dilate(bodies / np.minimum(terrain, level), 1) < BARE
    weights = bare * looks / (1 + looks / AMPLE_LOOKS)
    excess = _excess(sums / np.maximum(looks, 1e-9), weights, reach)
    for axis in (0, 1):
        ripple = _ripple(excess, weights, axis)
        level = level * (1 + ripple)
        excess -= weights * ripple
    spread = _spread(excess, weights, reach)
    return Ground(level=level, spread=spread, bodies=bodies, relief=relief, reach=reach)


def _excess(means: Floats, weights: Floats, reach: int) -> Floats:
    """By what share each block passes its surroundings' weighted mean, times its weight."""
    sums = weights * means
    around = box_sum(sums, reach) / (box_sum(weights, reach) + 1e-9)
    return (sums - weights * around) / (around + 1e-9)


def _ripple(excess: Floats, weights: Floats, axis: int) -> Grid:
    """The excess that whole lines along `axis` share, as scallops and the seams of swaths do.

    It counts as far as the two halves of the scene agree on it.
    """

    def half(excess: Floats, weights: Floats) -> Floats:
        over, under = (np.convolve(grid.sum(axis), (1, 2, 1))[1:-1] for grid in (excess, weights))
        return over / (under + 6 * AMPLE_LOOKS)

    one, other = map(half, np.array_split(excess, 2, axis), np.array_split(weights, 2, axis))
    both = (one + other) / 2
    agreement = max(float(one @ other) / (float(both @ both) + 1e-9), 0)
    return np.expand_dims(agreement**2 * both, axis).astype(np.float32)


def _spread(excess: Floats, weights: Floats, reach: int) -> float:
    """From the covariance of neighbouring blocks, in which their pulse noise cancels.

    The median over tiles keeps a coast or a town from counting for the whole scene.
    """

    def pairs(grid: Floats) -> Floats:
        products = np.zeros_like(grid)
        products[1:] = grid[1:] * grid[:-1]
        products[:, 1:] += grid[:, 1:] * grid[:, :-1]
        for axis, length in enumerate(grid.shape):
            products = np.add.reduceat(products, np.arange(0, length, 2 * reach), axis)
        return products

    covariances, counts = pairs(excess), pairs(weights)
    variance = np.median(covariances[counts > 0] / counts[counts > 0]) if counts.any() else 0
    return math.sqrt(max(variance, 0) + LEAST_SPREAD**2)

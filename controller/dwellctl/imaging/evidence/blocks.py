"""The tests that blocks of cells are put to, for one size of target."""

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from dwellctl.grids import Echoes, Grid
from dwellctl.imaging.evidence import constants as fixed
from dwellctl.imaging.evidence.filters import box_mean, dilate, open_by_area
from dwellctl.imaging.filtering import correlate
from dwellctl.kernels import swerling as kernels
from dwellctl.kernels.threads import in_bands


@dataclass(frozen=True, kw_only=True, eq=False)
class Look:
    """A target on the grid of blocks.

    Attributes:
        side: A block's side, in cells.
        width: The side of a square of the target's area, in blocks.
        area: The target's area, in blocks.
        whole, narrow: The template at its own size and shrunk, each scaled so that a filtered
            count of looks is an inverse variance.
    """

    side: int
    width: float
    area: float
    whole: Grid
    narrow: Grid


@dataclass(frozen=True, kw_only=True, eq=False)
class Blocks:
    """The verdict on each block. Brightness is in the unit that `judge_blocks` was given.

    Attributes:
        log_chance: The log of the chance that a bright enough cell of the block lies on a target.
        enough: The brightness that is enough for a cell.
        level: The block's brightness.
        terrain: The level at which the block's patch grows too large for a target.
        brightest: The highest brightness that the scene shows at a target's size.
    """

    log_chance: Grid
    enough: Grid
    level: Grid
    terrain: Grid
    brightest: float


def target_area(template: Grid) -> float:
    """The cells of the flat template that would average noise as well as this one."""
    return float(template.sum(dtype=float) ** 2 / np.square(template, dtype=float).sum())


def look_in_blocks(template: Grid, shape: tuple[int, ...]) -> Look:
    """Choose the blocks for `template`."""
    area = target_area(template)
    width = area / min(math.sqrt(area), *shape)
    side = max(round(width / fixed.BLOCKS_A_TARGET), 2 if width >= 3 else 1)
    return Look(
        side=side,
        width=width / side,
        area=area / (min(side, shape[0]) * min(side, shape[1])),
        whole=_in_blocks(template, side),
        narrow=_in_blocks(template, side / fixed.NARROW),
    )


def _in_blocks(template: Grid, side: float) -> Grid:
    """Sum the template over an odd number of blocks each way, centred on it."""
    kernel = template.astype(float)
    for _axis in range(2):
        reach = math.ceil(len(kernel) / 2 / side - 0.5)
        cells = np.arange(len(kernel)) - (len(kernel) - 1) / 2
        gaps = np.abs(cells - side * np.arange(-reach, reach + 1)[:, None])
        overlaps = np.clip((side + 1) / 2 - gaps, 0, min(side, 1))
        kernel = (overlaps @ kernel).T
    return np.ascontiguousarray(kernel * kernel.sum() / np.square(kernel).sum(), np.float32)


def pool(echoes: Echoes, side: int) -> tuple[Grid, NDArray[np.float64]]:
    """Return each block's looks (its cells' inverse relative variances) and its weighted sum."""
    shape = [-(-length // side) for length in echoes.pulses.shape]
    looks, totals = np.empty(shape, np.float32), np.empty(shape)
    arguments = (echoes.pulses, echoes.sums, side, fixed.TEXTURE, looks, totals)
    in_bands(kernels.pool, len(looks), echoes.pulses.size // 2, *arguments)
    return looks, np.maximum(totals, 0, out=totals)


def judge_blocks(
    looks: Grid,
    sums: Grid,
    look: Look,
    urge: float,
    brightest: float = 0.0,
    *,
    clear_only: bool = False,
) -> Blocks:
    """Test every block, for its contrast with its surroundings and its isolation from the terrain.

    Args:
        looks, sums: From `pool`, with the sums in units of the scene's usual brightness.
        urge: From 0 to 1, how far to explore: to favour the blocks with few pulses, and to
            flatten the verdicts.
        brightest: The brightest spot that was seen at another size.
        clear_only: Whether only a clear patch passes.
    """
    # The narrow filter leans on the whole one, and that on the usual brightness, so that every
    # block has a figure, however few pulses fell near it.
    prior = fixed.PRIOR_LOOKS
    weight = correlate(looks, look.whole) + prior
    matched = (correlate(sums, look.whole) + prior) / weight
    narrow, narrow_weight = correlate(sums, look.narrow), correlate(looks, look.narrow) + prior
    # The bound keeps a dazzling target from leaking into blocks that were measured as dark.
    lean = np.minimum(matched, fixed.CLEAR * (narrow + prior) / narrow_weight)
    level = (narrow + prior * lean) / narrow_weight

    areas = (fixed.NARROW**2 * look.area, fixed.MOST_AREA * look.area)
    body, terrain = open_by_area(level, areas)
    reach = int(fixed.SURROUNDINGS * max(look.width, 2) / 2)
    peak, around = dilate(matched, reach // 2), box_mean(matched, reach)
    brightest = max(brightest, float(matched.max()))

    benefit = urge * fixed.OPTIMISM / np.sqrt(weight)
    isolation = np.log(body / terrain) + benefit
    contrast = np.log(peak / around * (body / around)) + 2 * benefit
    # Bright surroundings are likely land, so only half of their excess eases the rivalry.
    ground = np.sqrt(around * np.minimum(around, np.median(around[::3, ::3])))
    contrast -= fixed.RIVALRY * np.log(np.minimum(brightest / ground, fixed.MOST_RIVAL)) + math.log(
        fixed.STEP
    )
    clear = isolation - math.log(fixed.CLEAR)
    contrast = clear if clear_only else np.maximum(contrast, clear)
    isolation = (isolation - math.log(fixed.ISOLATION)) / 2
    log_chance = _log_chance(contrast / fixed.SOFTNESS) + _log_chance(isolation / fixed.SOFTNESS)
    return Blocks(
        log_chance=np.maximum(log_chance / (1 + urge), fixed.LEAST_LOG_CHANCE),
        enough=np.minimum(peak / fixed.STEP, fixed.CLEAR**2 * terrain) * np.exp(-benefit),
        level=(sums + prior * matched) / (looks + prior),
        terrain=terrain,
        brightest=brightest,
    )


def _log_chance(log_odds: Grid) -> Grid:
    return np.minimum(log_odds, 0) - np.log(1 + np.exp(-np.minimum(np.abs(log_odds), 20)))

"""Each cell's chance of lying on a target: its blocks' verdict, cut to the target's outline."""

import math
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from dwellctl.grids import Echoes, Grid
from dwellctl.imaging.evidence import constants as fixed
from dwellctl.imaging.evidence.blocks import (
    Blocks,
    Look,
    judge_blocks,
    look_in_blocks,
    pool,
    target_area,
)
from dwellctl.imaging.evidence.filters import enlarge, widen
from dwellctl.kernels import swerling as kernels
from dwellctl.kernels.threads import in_bands

#: A scene's usual brightness is taken from about this many blocks.
_SAMPLES = 4096
#: No sum counts as more than this many times the usual brightness, lest single precision overflow.
_MOST_RATIO = 1e15


@dataclass(frozen=True, kw_only=True, eq=False)
class Sizes:
    """The sizes of target to look for.

    Attributes:
        looks: Extended targets, the smallest first.
        points: Whether a single cell may be a target too.
        larger: Further sizes, at which only a clear patch counts.
    """

    looks: tuple[Look, ...]
    points: bool = False
    larger: tuple[Look, ...] = ()


@dataclass(frozen=True, kw_only=True, eq=False)
class Evidence:
    """The verdict on each cell. Brightness is in units of the scene's usual one.

    Attributes:
        log_chance: The log of the cell's chance of lying on a target.
        brightness: Its own mean, shrunk towards its neighbours'.
        brightest: The highest brightness that the scene shows at a target's size.
    """

    log_chance: Grid
    brightness: Grid
    brightest: float


def sizes_for(template: Grid | None, shape: tuple[int, ...], *, larger: bool = False) -> Sizes:
    """The template's size, and `larger` ones if asked; with no template, every usual size."""
    squares = [np.ones(np.minimum(shape, side), np.float32) for side in fixed.SIDES]
    least = squares[0] if template is None else template
    others = tuple(
        look_in_blocks(square, shape)
        for square in squares
        if 2 * target_area(least) < square.size < math.prod(shape) / fixed.MOST_AREA
    )
    first = look_in_blocks(least, shape)
    if template is None:
        return Sizes(looks=(first, *others), points=True)
    return Sizes(looks=(first,), larger=others if larger else ())


def weigh_evidence(echoes: Echoes, sizes: Sizes, urge: float = 0.0) -> Evidence | None:
    """Judge every cell, with an `urge` to explore from 0 to 1.

    Return None if no return was above zero.
    """
    finest, *coarser = sizes.looks
    looks, totals = pool(echoes, finest.side)
    unit = _usual_brightness(looks, totals)
    if unit == 0:
        return None

    def in_units(totals: NDArray[np.float64]) -> Grid:
        return np.minimum(totals / unit, _MOST_RATIO).astype(np.float32)

    blocks = judge_blocks(looks, in_units(totals), finest, urge)
    for look in (*coarser, *sizes.larger):
        looks, totals = pool(echoes, look.side)
        other = judge_blocks(
            looks, in_units(totals), look, urge, blocks.brightest, clear_only=look in sizes.larger
        )
        blocks = _either(blocks, other, look.side / finest.side)
    log_chance, brightness = refine(echoes, blocks, unit, finest.side)
    brightest = blocks.brightest
    if sizes.points:
        brightest = max(brightest, float(brightness.max()))
        enough = fixed.CLEAR**2 * math.exp(-urge * fixed.OPTIMISM) * blocks.terrain
        share = enlarge(enough, finest.side, brightness.shape)
        np.minimum(np.divide(brightness, share, out=share), 1, out=share)
        # A point has no block test behind it, so the fall is steep enough to stand in for one.
        np.maximum(log_chance, np.log(share, out=share) / fixed.SOFTNESS, out=log_chance)
    return Evidence(log_chance=log_chance, brightness=brightness, brightest=brightest)


def refine(echoes: Echoes, blocks: Blocks, unit: float, side: int) -> tuple[Grid, Grid]:
    """Return each cell's log-chance and brightness, from its block and its 3 x 3 neighbourhood."""
    rows, columns = shape = echoes.pulses.shape
    grids = (blocks.log_chance, blocks.level, blocks.enough)
    widened = [widen(grid, side, columns) for grid in grids]
    constants = (fixed.TEXTURE, fixed.PRIOR_LOOKS, fixed.OUTLINE, _MOST_RATIO)
    log_chance, brightness = np.empty(shape, np.float32), np.empty(shape, np.float32)
    arguments = (echoes.pulses, echoes.sums, unit, side, *widened, *constants)
    in_bands(kernels.refine, rows, 2 * log_chance.size, *arguments, log_chance, brightness)
    return log_chance, brightness


def _usual_brightness(looks: Grid, totals: NDArray[np.float64]) -> float:
    """The mean of the blocks, with the brightest twentieth held down so that no target moves it."""
    seen = np.flatnonzero(looks > 0)
    if not seen.size:
        return 0.0
    sample = seen[:: seen.size // _SAMPLES | 1]
    means = np.sort(totals.ravel()[sample] / looks.ravel()[sample])
    usual = float(np.minimum(means, means[means.size * 19 // 20]).mean())
    if usual == 0:  # A scene may be nearly all zeros.
        return float(totals.sum() / looks.sum(dtype=float))
    # On a small grid, dazzling targets may cover far more than a twentieth.
    return min(usual, fixed.CLEAR**2 * float(np.median(means[means > 0])))


def _either(fine: Blocks, coarse: Blocks, ratio: float) -> Blocks:
    """The `fine` blocks, each with the likelier of its two verdicts."""
    log_chance, enough = (
        enlarge(grid, ratio, fine.level.shape) for grid in (coarse.log_chance, coarse.enough)
    )
    return replace(
        fine,
        log_chance=np.maximum(log_chance, fine.log_chance),
        enough=np.where(log_chance > fine.log_chance, enough, fine.enough),
    )

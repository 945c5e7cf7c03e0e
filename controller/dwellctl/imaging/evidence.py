"""Each cell's chance of lying on a target: how far its patch stands out from the ground.

A contrast is the natural log of a brightness over the ground's level.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from dwell_api.model import Floats
from dwellctl.grids import Echoes, Grid
from dwellctl.ground.terrain.blocks import (
    MOST_RATIO,
    PRIOR_LOOKS,
    TEXTURE,
    Blocks,
    Look,
    gather,
    look_in_blocks,
    target_area,
    with_noise_floor,
)
from dwellctl.ground.terrain.model import TERRAIN, Ground, measure_ground
from dwellctl.kernels import swerling as kernels
from dwellctl.kernels.filters import dilate, enlarge, widen
from dwellctl.kernels.threads import in_bands

#: With no template, targets are looked for as single cells and as squares of these sides, in cells.
SIDES = (7, 21, 63)
#: A peak is a target, at even odds, if its contrast is so many of the ground's spreads, plus its
#: roughness, plus so many deviations of the whole filter's noise (the narrow one has more).
SPREADS, DEVIATIONS = 1.65, 7.2
#: The change in contrast that is worth one in log-odds.
SOFTNESS = 0.055
#: A patch of this contrast is clearly a target, at any size. A single cell needs twice as much.
CLEAR = math.log(4)
#: A cell's chance falls as this power of its brightness, below this share of its target's peak.
OUTLINE, EDGE = 2.0, 0.72

#: A policy stakes on a block before it is sure, from this contrast, plus one spread.
STAKE_CONTRAST = 0.4
#: With one size, it asks for at most this share of the scene's best contrast, as it must spend.
BEST_SHARE = 0.8
#: In that contrast, the share of the highest filtered value within a target's width.
PEAK_SHARE = 1 / 3
#: The deviations of noise that are given as the benefit of the doubt, or held back at the end.
OPTIMISM = 1.5
#: Among blocks that are not clear, the stake falls as this power of the ratio to the ground.
FAVOUR = 4.5
#: How far exploring flattens the stakes, and the lowest log-stake, so that none is ruled out.
FLATTEN, LEAST_STAKE = 0.4, -23.0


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
        ground: Works out the ground's level under each cell, in the returns' own units, with
            the noise floor.
    """

    log_chance: Grid
    brightness: Grid
    brightest: float
    ground: Callable[[], Floats]


@dataclass(frozen=True, kw_only=True, eq=False)
class Verdict:
    """The verdict on each block.

    Attributes:
        log_chance: The log of the chance that a bright enough cell of the block lies on a target.
        enough: The brightness that is enough for a cell.
        ground: The ground's level.
    """

    log_chance: Grid
    enough: Grid
    ground: Grid


def sizes_for(template: Grid | None, shape: tuple[int, ...], *, larger: bool = False) -> Sizes:
    """The template's size, and `larger` ones if asked; with no template, every usual size."""
    squares = [np.ones(np.minimum(shape, side), np.float32) for side in SIDES]
    least = squares[0] if template is None else template
    others = tuple(
        look_in_blocks(square, shape)
        for square in squares
        if 2 * target_area(least) < square.size < math.prod(shape) / TERRAIN
    )
    first = look_in_blocks(least, shape)
    if template is None:
        return Sizes(looks=(first, *others), points=True)
    return Sizes(looks=(first,), larger=others if larger else ())


def weigh_evidence(echoes: Echoes, sizes: Sizes, urge: float | None = None) -> Evidence | None:
    """Judge every cell. Return None if no return was above zero.

    A policy that is about to spend gives its `urge` to explore, from 0 to 1. The chances are then
    its stakes: they favour the clearest targets, and the places that have had few pulses.
    """
    echoes, (finest, *coarser) = with_noise_floor(echoes), sizes.looks
    if (blocks := gather(echoes, finest)) is None:
        return None
    verdict = judge(blocks, urge, alone=not coarser)
    for look in (*coarser, *sizes.larger):
        if other := gather(echoes, look, blocks.unit):
            least = CLEAR if look in sizes.larger else 0.0
            verdict = _either(verdict, judge(other, urge, least), look.side / finest.side)
    log_chance, brightness = refine(echoes, blocks, verdict)
    brightest = float(blocks.matched.max())
    if sizes.points:
        brightest = max(brightest, float(brightness.max()))
        enough = math.exp(2 * CLEAR - (urge or 0) * OPTIMISM) * verdict.ground
        share = enlarge(enough, finest.side, brightness.shape)
        np.minimum(np.divide(brightness, share, out=share), 1, out=share)
        # A point has no block test behind it, so the fall is steep enough to stand in for one.
        np.maximum(log_chance, np.log(share, out=share) / SOFTNESS, out=log_chance)

    def ground() -> Floats:
        return np.float64(unit) * enlarge(level, finest.side, echoes.pulses.shape)

    unit, level = blocks.unit, verdict.ground
    return Evidence(
        log_chance=log_chance, brightness=brightness, brightest=brightest, ground=ground
    )


def judge(
    blocks: Blocks, urge: float | None, least: float = 0.0, *, alone: bool = False
) -> Verdict:
    """Set each block's contrast against the ground's spread, and ask for `least` at least.

    If this size is `alone`, a policy has no other to spend on.
    """
    ground = measure_ground(blocks)
    peak = dilate(blocks.matched, int(max(blocks.look.width, 2)))
    enough = np.minimum(EDGE * peak, math.exp(2 * CLEAR) * ground.level)
    if urge is None:
        contrast = np.log(dilate(blocks.narrow, 1) / ground.level)
        asked = SPREADS * ground.spread + ground.roughness() + DEVIATIONS * blocks.noise
        log_chance = _log_chance(contrast - np.maximum(asked, least))
    else:
        log_chance = _log_stake(ground, peak, OPTIMISM * blocks.noise, urge, alone)
        enough *= np.exp(-urge * OPTIMISM * blocks.noise)
    return Verdict(log_chance=log_chance, enough=enough, ground=ground.level)


def _log_stake(ground: Ground, peak: Grid, doubt: Floats, urge: float, alone: bool) -> Grid:
    """A score fitted to the policy's cost. It is even across a target, and ignores glints."""
    contrast = np.log(ground.bodies / ground.level) + PEAK_SHARE * np.log(peak / ground.bodies)
    asked = STAKE_CONTRAST + ground.spread
    if alone:
        asked = min(asked, BEST_SHARE * float(contrast.max()))
    contrast += urge * doubt
    stake = _log_chance(contrast - asked - (1 - urge) * doubt)
    stake += FAVOUR * np.minimum(contrast - CLEAR, 0)
    return np.maximum(stake / (1 + FLATTEN * urge), LEAST_STAKE)


def _log_chance(margin: Floats) -> Grid:
    odds = margin / SOFTNESS
    return np.minimum(odds, 0) - np.log(1 + np.exp(-np.minimum(np.abs(odds), 20)))


def refine(echoes: Echoes, blocks: Blocks, verdict: Verdict) -> tuple[Grid, Grid]:
    """Return each cell's log-chance and brightness, from its block and its 3 x 3 neighbourhood."""
    rows, columns = shape = echoes.pulses.shape
    level = (blocks.sums + PRIOR_LOOKS * blocks.matched) / (blocks.looks + PRIOR_LOOKS)
    side, grids = blocks.look.side, (verdict.log_chance, level, verdict.enough)
    widened = [widen(grid, side, columns) for grid in grids]
    constants = (TEXTURE, PRIOR_LOOKS, OUTLINE, MOST_RATIO)
    log_chance, brightness = np.empty(shape, np.float32), np.empty(shape, np.float32)
    arguments = (echoes.pulses, echoes.sums, blocks.unit, side, *widened, *constants)
    in_bands(kernels.refine, rows, 2 * log_chance.size, *arguments, log_chance, brightness)
    return log_chance, brightness


def _either(fine: Verdict, coarse: Verdict, ratio: float) -> Verdict:
    """The `fine` blocks, each with the likelier of its two verdicts."""
    log_chance, enough = (
        enlarge(grid, ratio, fine.enough.shape) for grid in (coarse.log_chance, coarse.enough)
    )
    return replace(
        fine,
        log_chance=np.maximum(log_chance, fine.log_chance),
        enough=np.where(log_chance > fine.log_chance, enough, fine.enough),
    )

"""An image's returns, pooled into blocks and filtered at one size of target."""

import math
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from dwellctl.grids import Echoes, Grid
from dwellctl.kernels import swerling as kernels
from dwellctl.kernels.filters import correlate
from dwellctl.kernels.threads import in_bands

#: Blocks across a target: enough to follow its outline, and a sixteenth of the cells' work.
BLOCKS_A_TARGET = 4
#: The squared relative spread of true values between nearby cells. Pulses can't average it away,
#: so a cell counts for at most 1 / TEXTURE looks at its neighbourhood, however many it has had.
TEXTURE = 0.33
#: What the next wider average is worth to a filter, a block or a cell, in looks.
PRIOR_LOOKS = 6.0
#: The width of the narrow filter, which draws the patches, in target widths.
NARROW = 0.7
#: A wider average counts as at most this many times the narrower one that leans on it, or a
#: dazzling target would leak into blocks that were measured as dark.
MOST_LEAN = 4.0
#: No sum counts as more than this many times the usual brightness, lest single precision overflow.
MOST_RATIO = 1e15
#: A scene's usual brightness is taken from about this many blocks.
_SAMPLES = 4096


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
    """The returns on the grid of blocks. Brightness is in units of the scene's usual one.

    Attributes:
        unit: That usual brightness.
        looks, sums: Each block's inverse relative variance, and its brightness times that.
        matched, narrow: The brightness under the look's two filters.
        noise: The relative deviation of `matched` that is due to its few looks.
    """

    look: Look
    unit: float
    looks: Grid
    sums: Grid
    matched: Grid
    narrow: Grid
    noise: Grid


def target_area(template: Grid) -> float:
    """The cells of the flat template that would average noise as well as this one."""
    return float(template.sum(dtype=float) ** 2 / np.square(template, dtype=float).sum())


def look_in_blocks(template: Grid, shape: tuple[int, ...]) -> Look:
    """Choose the blocks for `template`."""
    area = target_area(template)
    width = area / min(math.sqrt(area), *shape)
    side = max(round(width / BLOCKS_A_TARGET), 2 if width >= 3 else 1)
    return Look(
        side=side,
        width=width / side,
        area=area / (min(side, shape[0]) * min(side, shape[1])),
        whole=_in_blocks(template, side),
        narrow=_in_blocks(template, side / NARROW),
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


def with_noise_floor(echoes: Echoes) -> Echoes:
    """The returns as powers, so that ratios hold where the receiver has subtracted its noise.

    Enough is put back to make half of the cells positive, and the rest are taken as zero.
    """
    if echoes.sums.min() >= 0:
        return echoes
    seen = echoes.pulses > 0
    floor = max(-float(np.median(echoes.sums[seen] / echoes.pulses[seen])), 0)
    return replace(echoes, sums=np.maximum(echoes.sums + floor * echoes.pulses, 0))


def pool(echoes: Echoes, side: int) -> tuple[Grid, NDArray[np.float64]]:
    """Return each block's looks (its cells' inverse relative variances) and its weighted sum."""
    shape = [-(-length // side) for length in echoes.pulses.shape]
    looks, totals = np.empty(shape, np.float32), np.empty(shape)
    arguments = (echoes.pulses, echoes.sums, side, TEXTURE, looks, totals)
    in_bands(kernels.pool, len(looks), echoes.pulses.size // 2, *arguments)
    return looks, totals


def gather(echoes: Echoes, look: Look, unit: float | None = None) -> Blocks | None:
    """Pool and filter the returns, in the `unit` of another size. None if none is above zero."""
    looks, totals = pool(echoes, look.side)
    if not (unit := unit or _usual_brightness(looks, totals)):
        return None
    sums = np.minimum(totals / unit, MOST_RATIO).astype(np.float32)
    # The narrow filter leans on the whole one, and that by one look on the usual brightness, so
    # that every block has a figure, however few pulses fell near it.
    weight = correlate(looks, look.whole) + 1
    matched = (correlate(sums, look.whole) + 1) / weight
    narrow, narrow_weight = (correlate(grid, look.narrow) for grid in (sums, looks))
    narrow_weight += PRIOR_LOOKS
    lean = np.minimum(matched, MOST_LEAN * (narrow + 1) / narrow_weight)
    return Blocks(
        look=look,
        unit=unit,
        looks=looks,
        sums=sums,
        matched=matched,
        narrow=(narrow + PRIOR_LOOKS * lean) / narrow_weight,
        noise=1 / np.sqrt(weight + (PRIOR_LOOKS - 1)),
    )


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
    return min(usual, MOST_LEAN**2 * float(np.median(means[means > 0])))

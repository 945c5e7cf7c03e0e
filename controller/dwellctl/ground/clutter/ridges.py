"""The background under Doppler. Grids are range x velocity x beams.

Each cell's level is the noise of its range, unless one of three things stands clear of that:
what lasts along range at its velocity, as land, sea and rain do; what fills the velocities of its
range, as phase noise and interference do; or the skirts of a still echo.
"""

import numpy as np
from scipy.ndimage import uniform_filter
from scipy.special import digamma, polygamma

from dwell_api.model import Mask
from dwellctl.grids import Grid
from dwellctl.ground.clutter.gamma import CLEAR, DISTINCT, quantile
from dwellctl.ground.clutter.level import ring_floor

#: The noise is read from about so many cells in all, and at least so many at each range.
_NOISE_CELLS, _NOISE_LINES = 2**16, 256
#: Under this share of the brightest cell, an FFT in single precision gives only its rounding.
_ROUNDING = 1e-13
#: Range is taken in strips. A strip's level is the third highest of the seven around it, so two
#: may hold targets, and clutter covers its own edges.
_STRIP, _STRIPS, _RANK = 8, 7, 3
#: In noise that statistic lies 0.35 +- 0.47 of a strip's sigma up. So it is worth 4.5 strips, of
#: which a mean of logarithms keeps 0.6, and this bar lies three of its own sigmas up.
_WORTH, _RAISED = 2.7 * _STRIP, 1.75
#: The median of a strip's squared steps, over its variance, on average; targets hardly move it.
_MEDIAN_STEP = 1.15
#: A strip that stands further over its level than this, in nepers, may hold a long target.
_SUMMIT = 1.5
#: A skirt's height rests on about so many bins.
_SKIRT_LOOKS = 4
#: A window leaves one independent bin in two.
_BINS_A_LOOK = 2


def estimate(means: Grid, looks: Grid, lit: Mask, still: int | None) -> tuple[Grid, ...]:
    """A `ClutterMap`'s grids, given each beam's `looks` and the velocity cell that is `still`."""
    floor, behind = _noise(means, looks, lit)
    level, reference, rough = _along_range(means, looks, lit, floor, behind)
    _along_velocity(means, looks, level, reference)
    if still is not None:
        _still_echoes(means, looks, still, level, reference, rough)
    if not lit.all():
        reference *= lit
    return level, reference, rough, np.broadcast_to(floor, means.shape)


def _noise(means: Grid, looks: Grid, lit: Mask) -> tuple[Grid, Grid]:
    """The floor at each range, and the looks behind it."""
    bins, velocities, _ = means.shape
    beams = np.flatnonzero(lit.any((0, 1)))
    lines = np.arange(velocities * len(beams))
    lines = lines[:: max(len(lines) // max(_NOISE_CELLS // bins, _NOISE_LINES), 1) | 1]
    at = slice(None), lines % velocities, beams[lines // velocities]
    floors, behind = ring_floor(means[at], np.tile(looks[at[2]], (bins, 1)), lit[at])
    known = np.maximum(np.count_nonzero(behind, axis=1), 1).astype("f")
    floor = np.where(behind.any(1), (floors * (behind > 0)).sum(1) / known, floors.mean(1))
    share = max(len(lines) / (velocities * len(beams)) * _BINS_A_LOOK, 1)
    return floor.clip(_ROUNDING)[:, None, None], (behind.sum(1) / known / share)[:, None, None]


def _along_range(
    means: Grid, looks: Grid, lit: Mask, floor: Grid, behind: Grid
) -> tuple[Grid, Grid, Grid]:
    """Each cell's level, reference and roughness, from the floor and the strips around it."""
    bins, strips = len(means), -(-len(means) // _STRIP)
    logs = np.log(means / floor)
    # Speckle lowers the mean of a logarithm, and spreads it, by known amounts.
    bias, speckle = (digamma(looks) - np.log(looks)).astype("f"), polygamma(1, looks).astype("f")
    if not lit.all():
        logs = np.where(lit, logs, bias)
    if bins % _STRIP:
        logs = np.pad(logs, ((0, -bins % _STRIP), (0, 0), (0, 0)), "symmetric")
    logs = logs.reshape(strips, _STRIP, *means.shape[1:])
    top, *_, rises = _highest(logs.mean(1) - bias)
    raised = rises > _RAISED * np.sqrt(speckle / _STRIP)
    strip, *line = np.nonzero(raised)
    steps = np.sort(np.square(np.diff(logs[strip, :, *line])))[:, _STRIP // 2 - 1] / _MEDIAN_STEP
    surplus = np.zeros_like(rises)
    surplus[raised] = steps - speckle[line[1]]
    size = (_STRIPS, 1, _STRIPS)
    rough = uniform_filter(surplus, size)[raised] / uniform_filter(raised, size, "f")[raised]
    # On a slope or a summit, the level is known no better than the strips agree.
    most = np.where(
        strip > 0, _SUMMIT, np.inf
    )  # Clutter rises ever more steeply towards the radar.
    rough = rough.clip(0) + np.square(np.minimum((top - rises)[raised], most) / 2)

    shape = strips * _STRIP, *means.shape[1:]
    level, reference, roughness = (np.zeros(shape, np.float32) for _ in range(3))
    level[:bins], reference[:bins] = floor, behind
    cells = strip, slice(None), line[0], line[1]
    level.reshape(logs.shape)[cells] *= np.exp(rises[raised])[:, None]
    reference.reshape(logs.shape)[cells] = _WORTH * looks[line[1], None]
    roughness.reshape(logs.shape)[cells] = rough[:, None]
    return level[:bins], reference[:bins], roughness[:bins]


def _highest(strips: Grid) -> Grid:
    """The `_RANK` highest of the `_STRIPS` around each strip, in falling order."""
    padded = np.pad(strips, ((_STRIPS // 2,) * 2, (0, 0), (0, 0)), constant_values=-np.inf)
    highest = np.full((_RANK, *strips.shape), -np.inf, np.float32)
    for first in range(_STRIPS):
        entry = padded[first : first + len(strips)]
        for held in highest:
            entry, held[:] = np.minimum(held, entry), np.maximum(held, entry)
    return highest


def _along_velocity(means: Grid, looks: Grid, level: Grid, reference: Grid) -> None:
    """Raise the spectra whose median stands clear of their level."""
    velocities = means.shape[1]
    worth = 0.55 * looks * velocities / _BINS_A_LOOK  # As in `running_median`.
    bars = (quantile(looks, 0) * quantile(worth, CLEAR)).astype("f")
    rows, beams = np.nonzero((means > level * bars).sum(1, np.uint16) > velocities // 2)
    at = rows, slice(None), beams
    lifted = (np.median(means[at], axis=1) / quantile(looks[beams], 0))[:, None]
    reference[at] = np.where(lifted > level[at], worth[beams, None], reference[at])
    level[at] = np.maximum(level[at], lifted)


def _still_echoes(
    means: Grid, looks: Grid, still: int, level: Grid, reference: Grid, rough: Grid
) -> None:
    """Raise the cells on the slopes of what lies at zero velocity, however rough it is in range.

    A still echo's spectrum is even, and falls outwards. So a cell's skirt is no higher than its
    mirror image, nor than any cell nearer zero. One of those may fade by chance, and two seldom do.
    """
    velocities = means.shape[1]
    np.maximum(level[:, still], means[:, still], out=level[:, still])
    for way in (-1, 1):
        lowest = second = nearer = slope = means[:, still]
        for step in range(1, velocities // 2):
            at, mirror = (still + way * step) % velocities, (still - way * step) % velocities
            for cells in (nearer, means[:, mirror]):
                second = np.minimum(second, np.maximum(lowest, cells))
                lowest = np.minimum(lowest, cells)
            nearer = means[:, at]
            slope = np.where(nearer <= slope, nearer, 0)
            if not (
                skirts := (height := np.maximum(second, slope)) > DISTINCT * level[:, at]
            ).any():
                break
            np.copyto(reference[:, at], _SKIRT_LOOKS * looks, where=skirts)
            np.copyto(level[:, at], height, where=skirts)
            np.copyto(rough[:, at], 0, where=skirts)

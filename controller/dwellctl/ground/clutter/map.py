"""The clutter map: what each cell would return with no target, and how widely that spreads."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from dwell_api.model import Counts, Floats, Mask
from dwellctl.geometry.geometry import Geometry
from dwellctl.grids import Echoes, Grid
from dwellctl.ground.clutter import ridges
from dwellctl.ground.clutter.cells import LEAST_REACH, REACH, Wraps, along_range
from dwellctl.ground.clutter.extent import find_clutter
from dwellctl.ground.clutter.gamma import DISTINCT, quantile, sigmas_over
from dwellctl.ground.clutter.level import LEAST_RING, departs, ring_floor, running_median
from dwellctl.ground.clutter.spread import around, rise, roughness

#: A cell is raised if it is this many sigmas over its level, and distinct from it.
_RAISED = 2.5
#: Clutter fades over some bins at its ends, where a level is good to no better than 1 dB.
_EDGE = np.float32(0.23**2)
#: The most roughness, at which a target must stand 32 dB up. A few beams can't tell rough ground
#: from a row of reflectors, and list what is 15 dB up.
_ROUGHEST, _NARROW = 7.0, 0.8
#: The faintest return, over the brightest, that is told from 0.
_FAINTEST = 1e-18


@dataclass(frozen=True, eq=False)
class ClutterMap:
    """A scan's background. Its grids have the scan's shape, and its powers a unit of their own.

    Attributes:
        level: Each cell's expected return; in rough clutter, the median.
        reference: The looks behind `level`; 0 where it is unknown.
        roughness: The variance of the background about `level`, which no pulses average out.
        floor: The level of the quiet cells at the same range.
        unit: The unit of its powers, in the sensor's.
        offset: The noise that the sensor took off its returns, to be put back.
        zero: What a return of 0 stands for.
    """

    level: Grid
    reference: Grid
    roughness: Grid
    floor: Grid
    unit: float
    offset: float
    zero: float

    def means(self, sums: Floats, pulses: Counts) -> Grid:
        """The mean returns of any cells, as `level` has them."""
        return _positive(sums / np.maximum(pulses, 1) / self.unit, self.offset, self.zero)

    def sigmas(self, sums: Floats, pulses: Counts, cells: Any) -> Floats:
        """How far the returns of `cells` stand out, as the normal deviate of equal tail."""
        ratios, looks = self.means(sums, pulses) / self.level[cells], np.maximum(pulses, 1.0)
        reference, rough = np.maximum(self.reference[cells], 0.01), self.roughness[cells]
        sigmas = sigmas_over(ratios, looks, reference)
        if rough.any():
            spread = np.sqrt((rough + 1 / looks) * (1 + looks / reference))
            textured = rise(ratios / quantile(looks, 0)) / spread
            np.minimum(sigmas, textured, out=sigmas, where=rough > 0)
        return sigmas * ((pulses > 0) & (self.reference[cells] > 0))

    def chances(self, sums: Floats, pulses: Counts, cells: Any, prior: Any, snrs: Floats) -> Floats:
        """By Bayes' rule, the chance that `cells` hold a target, which has one of these `snrs`."""
        rough, ratios = self.roughness[cells], self.means(sums, pulses) / self.level[cells]
        variance = 1 / pulses + 1 / np.maximum(self.reference[cells], 0.01) + rough
        looks, snr = np.maximum(1 / variance, 0.5).astype("f"), snrs[:, None].astype("f")
        if rough.any():  # As far out in a gamma distribution as they are in their own ground.
            ratios = np.where(rough, quantile(looks, self.sigmas(sums, pulses, cells)), ratios)
        log_likelihood = looks * (ratios * (snr / (1 + snr)) - np.log1p(snr))
        weight = prior * np.exp(np.clip(log_likelihood, -60, 60)).mean(0)
        return np.asarray(weight / (weight + (1 - prior)))


def map_clutter(echoes: Echoes, geometry: Geometry) -> ClutterMap | None:
    """Learn the background from the returns so far; None if they are all 0."""
    if geometry.doppler_axis is not None:
        return _map_ridges(echoes, geometry, (geometry.range_axis, geometry.doppler_axis))
    axis = geometry.range_axis
    pulses, sums = np.moveaxis(echoes.pulses, axis, 0), np.moveaxis(echoes.sums, axis, 0)
    looks = np.maximum(pulses, 1).astype(np.float32, order="C")
    lit, raw = np.ascontiguousarray(pulses > 0), np.divide(sums, looks, order="C")
    if (unit := max(float(raw.max()), -float(raw.min()))) == 0:
        return None
    raw /= unit
    offset, zero = _offset_and_zero(raw, pulses, lit)
    wraps = (False, *geometry.wraps[:axis], *geometry.wraps[axis + 1 :])
    grids = _estimate(_positive(raw, offset, zero), looks, lit, wraps)
    level, reference, rough, floor = (np.moveaxis(grid, 0, axis) for grid in grids)
    return ClutterMap(level, reference, rough, floor, unit, offset, zero)


def _map_ridges(echoes: Echoes, geometry: Geometry, axes: tuple[int, int]) -> ClutterMap | None:
    pulses, sums = np.moveaxis(echoes.pulses, axes, (0, 1)), np.moveaxis(echoes.sums, axes, (0, 1))
    shape = sums.shape
    pulses, sums = pulses.reshape(*shape[:2], -1), sums.reshape(*shape[:2], -1)
    looks, lit = np.maximum(pulses.max((0, 1)), 1).astype(np.float32), pulses > 0
    raw = np.divide(sums, looks, out=np.empty(sums.shape, np.float32), casting="same_kind")
    if (unit := max(float(raw.max()), -float(raw.min()))) == 0:
        return None
    raw /= unit
    offset, zero = _offset_and_zero(raw, pulses, lit)
    grids = ridges.estimate(_positive(raw, offset, zero), looks, lit, geometry.still_cell)
    level, reference, rough, floor = (np.moveaxis(g.reshape(shape), (0, 1), axes) for g in grids)
    return ClutterMap(level, reference, rough, floor, unit, offset, zero)


def _estimate(means: Grid, looks: Grid, lit: Mask, wraps: Wraps) -> tuple[Grid, ...]:
    """The map's grids, with range as the first axis.

    Clutter and clear cells are each judged by their own kind alone, so a coast raises no threshold
    at sea, and the sea lowers none ashore.
    """
    typical, bars = means / quantile(looks, 0), np.maximum(quantile(looks, _RAISED), DISTINCT)
    floor, reference = ring_floor(means, looks, lit)
    raised, level = lit & (means > floor * bars), floor.copy()
    clutter, rugged, targets = lit & find_clutter(raised, means, floor, looks * lit, wraps)
    clear = lit & ~clutter
    faint = clear & ~targets & departs(typical / floor, lit)
    for members, at in ((clutter, clutter), (clear & ~targets, faint)):
        if at.any():
            level[at], reference[at] = running_median(typical, floor, looks, members, at)
    if rugged.any():
        # Where rugged ground is thin in range, its neighbourhood stands in for a few more bins.
        usual = around(np.log(typical / floor) * rugged, wraps) / around(rugged, wraps).clip(1)
        reference += (more := LEAST_REACH * looks * rugged)
        level *= (floor * np.exp(usual) / level) ** (more / reference.clip(0.1))
    judged, rough = (reference > 0) & ~targets, np.zeros_like(means)
    speckle = 1 / looks + 1 / np.maximum(reference, 0.1)
    for kind in (clutter, clear):
        if kind.any():
            rough += kind * roughness(typical / level, speckle, kind & judged, wraps)
    rough = rough.clip(max=_NARROW if means[0].size < LEAST_RING else _ROUGHEST)
    if (kinds := np.int8(2) * clutter + faint).any():
        ends = np.diff(kinds, axis=0, prepend=kinds[:1]) != 0
        rough = np.maximum(rough, _EDGE * (along_range(ends, REACH // 2) > 0))
    return level, reference, rough, floor


def _positive(means: Floats, offset: float, zero: float) -> Grid:
    """Powers above 0. It may write to `means`."""
    shifted = (means + offset if offset else means).astype(np.float32, copy=False)
    shifted[shifted < _FAINTEST] = zero
    return shifted


def _offset_and_zero(means: Floats, pulses: Counts, lit: Mask) -> tuple[float, float]:
    """What makes powers of returns that are negative, or 0 as from thresholded video."""
    if not (lit & (means <= 0)).any():
        return 0.0, _FAINTEST
    seen = means[lit]
    if (least := float(seen.min())) < 0:
        # One pulse of noise scatters by as much as its mean.
        middle = float(np.median(seen))
        noise = 1.48 * float(np.median(np.abs(seen - middle) * np.sqrt(pulses[lit])))
        return max(noise - middle, -1.001 * least), _FAINTEST
    # If a twentieth of the cells cross the sensor's threshold, they are noise that lies near it.
    crossed = seen[seen > 0]
    return 0.0, max(float(np.median(crossed)) * min(20 * crossed.size / seen.size, 1), _FAINTEST)

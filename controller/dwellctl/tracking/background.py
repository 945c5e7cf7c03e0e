"""What each cell would return with no target: the clutter map, on a past that it slowly forgets."""

import math
from typing import Any, NamedTuple

import numpy as np
from scipy.ndimage import binary_dilation, binary_propagation, maximum_filter, uniform_filter

from dwell_api.model import Floats, Mask
from dwellctl.geometry.geometry import Geometry
from dwellctl.grids import Echoes, Grid
from dwellctl.ground.clutter.gamma import CLEAR, DISTINCT, SURE, quantile
from dwellctl.ground.clutter.map import ClutterMap, map_clutter

#: The past fades over so many frames, and is mapped afresh after so many.
_MEMORY, _REFRESH = 64, 16
#: Rough ground is what lies within so many of its own sigmas. A still thing past that is a target.
_GROUND_SIGMAS = 5.5
#: A neighbourhood is so many target widths long, and a line needs so many cells to have a level.
_NEIGHBOURHOOD, _LEAST_LINE = 11, 16
#: A return counts as at least this share of its level, in a mean of logarithms.
_LEAST_RATIO = 1e-3
#: The receiver's gain is read from one cell in so many, a prime so that no line has them all.
_SAMPLE = 7


class Scan(NamedTuple):
    """One frame. Powers are over the floor, which is the level of the quiet cells at their range.

    Attributes:
        powers: Each cell's mean return.
        levels: What it would be with no target.
        looks: The independent looks that it is worth.
        ratios: Its power over the clutter map alone, in which sidelobes show.
    """

    powers: Grid
    levels: Grid
    looks: Grid
    ratios: Grid


class Background:
    """Smooth ground takes its level from its surroundings, and so never absorbs a slow target.

    Rough ground takes it from each cell's own past, so that land starts no track.

    Attributes:
        shaded: The cells that tracks light, as the tracker last set them.
        passed: Those of them that a mover lights, which teach the map nothing.
        likeness: The correlation of the noise's power between neighbours along each axis.
    """

    def __init__(self, geometry: Geometry) -> None:
        self._geometry, self._frames, self._due, self._gain = geometry, 0, 0, 1.0
        self._first: ClutterMap | None = None
        self._looks, self._past, self._surplus, self._counted = np.zeros((4, *geometry.shape), "f")
        self._levels = self._smooth = self._floor = self._doubt = np.ones(geometry.shape, "f")
        self._own = self._highest = self._doubt
        self.shaded, self.passed = np.zeros((2, *geometry.shape), bool)
        self.likeness = np.zeros(len(geometry.shape))

    def judge(self, looks: Grid, means: Grid, spans: Floats) -> Scan | None:
        """Learn from a frame, and give it with its background.

        `spans` is a target's width along each axis. Gives None until some return is not 0.
        """
        self._first = self._first or self._map(looks, means)
        if self._first is None:
            return None
        powers = self._first.means(means, np.ones(1, "f")) / self._gain
        clear, speckle = (looks > 0) & ~self.shaded, np.reciprocal(np.maximum(looks, 1))
        lifts = self._lifts(powers, speckle, clear & (self._looks > 0))
        if fresh := self._frames >= self._due:  # A line that is far under its past was jammed then.
            fallen = (looks > 0) & (DISTINCT**2 * powers < self._past)
            self._looks *= fallen.mean(self._geometry.range_axis, keepdims=True) < 0.75
        self._learn(looks * ~self.passed / lifts, powers, speckle)
        if fresh:
            self._refresh(spans)
        self._frames += 1
        self._levels = self._smooth * (1 - self._own) + self._past * self._own
        self._levels = np.minimum(self._levels, self._highest)
        ratios, variances = powers / self._levels, self._doubt + speckle
        # No one return counts for much, or a new target would pass for restless ground.
        errors = np.minimum(ratios / lifts - 1, (SURE + 1) * np.sqrt(variances))
        self._surplus += (errors**2 - speckle) * clear
        self._counted += clear
        if fresh and clear.any():
            self._compare_neighbours(np.sign(errors - np.median(errors[clear])) * clear)
        worth = (looks > 0) / (variances + (1 - 1 / lifts) ** 2)  # A lift may be one pulse's doing.
        return Scan(powers / self._floor, self._levels * lifts / self._floor, worth, ratios)

    def _lifts(self, powers: Grid, speckle: Grid, known: Mask) -> Grid:
        """How far each line of cells lies over the map, as under jamming or far sidelobes.

        If the whole frame has moved, the receiver's gain has, and it is taken out of `powers`.
        """
        variances = np.minimum(self._doubt + speckle, 1) * known
        logs = np.log((powers / self._levels).clip(_LEAST_RATIO)) * known + variances / 2
        some = logs.ravel()[::_SAMPLE][known.ravel()[::_SAMPLE]]
        if some.size and abs(gain := float(np.median(some))) > math.log(DISTINCT):
            self._gain *= math.exp(gain)
            powers /= math.exp(gain)
            logs -= known * np.float32(gain)
        lifts, noise = np.zeros([1] * logs.ndim, "f"), variances + variances**2 / 2
        for axis in (axis for axis, size in enumerate(logs.shape) if size >= _LEAST_LINE):
            total = logs.sum(axis, keepdims=True)
            if (sure := total > SURE * np.sqrt(noise.sum(axis, keepdims=True))).any():
                lift = total * sure / np.maximum(known.sum(axis, "f", keepdims=True), _LEAST_LINE)
                logs -= lift * known
                lifts = lifts + lift
        return np.exp(lifts)

    def _learn(self, looks: Grid, powers: Grid, speckle: Grid) -> None:
        """Add a frame to the past. What passes through a cell is clipped, and leaves little."""
        most = np.maximum(self._past, self._smooth) * (
            1 + 2 * SURE * np.sqrt(self._doubt + speckle)
        )
        powers = np.where(self._looks > 0, np.minimum(powers, most), powers)
        self._looks += looks - self._looks * (looks > 0) / _MEMORY
        share = looks / np.maximum(self._looks, looks + 1e-9)
        self._past = self._past * (1 - share) + powers * share

    def _map(self, looks: Any, means: Grid) -> ClutterMap | None:
        echoes = Echoes(pulses=looks, sums=np.multiply(looks, means, dtype=float))
        return map_clutter(echoes, self._geometry)

    def _refresh(self, spans: Floats) -> None:
        self._due = self._frames + min(self._frames // 3 + 1, _REFRESH)
        looks = np.maximum(self._looks, 1)
        clutter = self._map(looks * (self._looks > 0), self._past)
        if clutter is None:  # All of its past was jamming, and movers hide the rest.
            return
        unit, modes = (
            np.float32(clutter.unit),
            [("reflect", "wrap")[w] for w in self._geometry.wraps],
        )
        self._smooth, self._floor = clutter.level * unit, clutter.floor * unit
        if not (known := self._looks > 0).all():  # What has no past is like the rest of its range.
            ring = tuple(axis for axis in range(known.ndim) if axis != self._geometry.range_axis)
            usual = self._floor.max(ring, where=known, initial=0, keepdims=True)
            usual = np.where(usual > 0, usual, usual.max())
            self._smooth, self._floor = np.where(known, [self._smooth, self._floor], usual)
        rough = clutter.roughness + 1 / np.maximum(clutter.reference, 0.1)
        sides = 2 * np.ceil(_NEIGHBOURHOOD * spans / 2).astype(int) + 1
        if (doppler := self._geometry.doppler_axis) is not None:
            sides[doppler] = 1
        raised = np.log(self._smooth / self._floor)
        if (mapped := raised > math.log(DISTINCT)).any():
            # What is bright and touches clutter may be its edge, and as high as the clutter nearby.
            bright = self._past > self._floor * np.maximum(quantile(looks, CLEAR), DISTINCT)
            touching = binary_dilation(binary_propagation(mapped, mask=mapped | bright))
            steps = (maximum_filter(raised, sides, mode=modes) - raised) * touching
            rough = np.maximum(rough, (steps / CLEAR) ** 2)
        self._own = looks * rough / (1 + looks * rough)
        self._highest = self._smooth * (1 + _GROUND_SIGMAS / 8 * np.sqrt(rough)) ** 8  # See `rise`.
        # Sea and rain scatter from frame to frame by more than their looks allow.
        surplus, counted = (
            uniform_filter(grid, sides, mode=modes) for grid in (self._surplus, self._counted)
        )
        self._doubt = np.maximum(self._own / looks, (surplus / counted.clip(0.1)).clip(max=1))
        self._surplus /= 2
        self._counted /= 2

    def _compare_neighbours(self, signs: Grid) -> None:
        for axis in range(signs.ndim):
            products = signs * np.roll(signs, 1, axis)
            agree = float(products.sum()) / max(int(np.count_nonzero(products)), 1)
            likeness = math.sin(math.pi / 2 * agree) * (signs.shape[axis] > 2)  # The arcsine law.
            self.likeness[axis] += (likeness - self.likeness[axis]) * max(1 / self._frames, 0.25)

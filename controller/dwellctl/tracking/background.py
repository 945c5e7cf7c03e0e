"""What each cell would return with no target: the clutter map, on a past that it slowly forgets."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy.ndimage import uniform_filter

from dwell_api.model import Floats
from dwellctl.geometry.geometry import Geometry
from dwellctl.grids import Echoes, Grid
from dwellctl.ground.clutter.gamma import DISTINCT, SURE
from dwellctl.ground.clutter.map import ClutterMap, map_clutter

#: The past fades over so many frames, and is mapped afresh after so many.
_MEMORY, _REFRESH = 64, 16
#: Rough ground is what lies within so many of its own sigmas. A still thing past that is a target.
_GROUND_SIGMAS = 5.5
#: A neighbourhood is so many target widths long, and a line needs so many cells to have a level.
_NEIGHBOURHOOD, _LEAST_LINE = 11, 16


class Scan(NamedTuple):
    """One frame. Powers are over the floor, which is the level of the quiet cells at their range.

    Attributes:
        powers: Each cell's mean return.
        levels: What it would be with no target.
        looks: The independent looks that it is worth.
    """

    powers: Grid
    levels: Grid
    looks: Grid


class Background:
    """Smooth ground takes its level from its surroundings, and so never absorbs a slow target.

    Rough ground takes it from each cell's own past, so that land starts no track.

    Attributes:
        likeness: The correlation of the noise's power between neighbours along each axis.
    """

    def __init__(self, geometry: Geometry) -> None:
        self._geometry, self._frames, self._due = geometry, 0, 0
        self._first: ClutterMap | None = None
        self._looks, self._past, self._surplus, self._counted = np.zeros((4, *geometry.shape), "f")
        self._modes = ["wrap" if wraps else "reflect" for wraps in geometry.wraps]
        self.likeness = np.zeros(len(geometry.shape))

    def judge(self, looks: Grid, means: Grid, shield: Any, spans: Floats) -> Scan | None:
        """Learn from a frame, but for the cells of `shield`, and give it with its background.

        `spans` is a target's width along each axis. Gives None until some return is not 0.
        """
        if self._first is None:
            self._first = self._map(looks, means)
            if self._first is None:
                return None
        powers, lit = self._first.means(means, np.ones(1, "f")), looks > 0
        sides = [2 * round(_NEIGHBOURHOOD * span / 2) + 1 for span in spans]
        if (doppler := self._geometry.axis_of("velocity")) is not None:
            sides[doppler] = 1
        self._learn(looks * ~shield, powers)
        if fresh := self._frames >= self._due:
            self._refresh(sides)
        self._frames += 1
        levels = self._smooth + (self._past - self._smooth) * self._own
        levels = np.minimum(levels, self._highest)
        worth = looks / (1 + looks * self._doubt)
        ratios, variances = powers / levels, 1 / np.maximum(worth, 0.5)
        lifts = self._lifts(ratios, variances, lit & (worth > 0.1), sides)
        # No one return counts as more than sure, or a target would pass for rough ground.
        errors = (np.minimum(ratios / lifts, 1 + 5 * np.sqrt(variances)) - 1) * (lit & ~shield)
        self._surplus += (errors**2 - 1 / np.maximum(looks, 1)) * (counted := errors != 0)
        self._counted += counted
        if fresh:
            self._compare_neighbours(errors)
        return Scan(powers / self._floor, levels * lifts / self._floor, worth)

    def _learn(self, looks: Grid, powers: Grid) -> None:
        if self._frames:  # What passes through a cell leaves little in its past.
            usual = np.maximum(self._past, self._smooth)
            room = 1 + 2 * SURE * np.sqrt(self._doubt + 1 / np.maximum(looks, 1))
            powers = np.where(self._looks > 0, np.minimum(powers, usual * room), powers)
        self._looks += looks - self._looks * (looks > 0) / _MEMORY
        self._past += (powers - self._past) * looks / np.maximum(self._looks, 1)

    def _map(self, looks: Any, means: Grid) -> ClutterMap | None:
        echoes = Echoes(pulses=looks, sums=np.multiply(looks, means, dtype=float))
        return map_clutter(echoes, self._geometry)

    def _refresh(self, sides: Sequence[int]) -> None:
        self._due = self._frames + min(self._frames // 3 + 1, _REFRESH)
        clutter = self._map(self._looks, self._past)
        assert clutter is not None
        rough, unit = clutter.roughness, np.float32(clutter.unit)
        self._smooth, self._floor = clutter.level * unit, clutter.floor * unit
        self._own = self._looks * rough / (1 + self._looks * rough)
        self._highest = self._smooth * (1 + _GROUND_SIGMAS / 8 * np.sqrt(rough)) ** 8
        unsure = self._own / np.maximum(self._looks, 1) + (1 - self._own) ** 2 / np.maximum(
            clutter.reference, 1e-3
        )
        surplus, counted = (
            uniform_filter(grid, sides, mode=self._modes) for grid in (self._surplus, self._counted)
        )
        self._doubt = np.maximum(unsure, surplus / np.maximum(counted, 0.1))
        self._surplus /= 2
        self._counted /= 2

    def _lifts(self, ratios: Grid, variances: Grid, lit: Any, sides: Sequence[int]) -> Grid:
        """How far this frame lies over the map, by geometric means along lines and around cells.

        A jammed beam, far sidelobes and new rain are lifts. A line that is far under was lifted.
        """
        logs = (np.log(ratios.clip(0.02)) + variances / 2) * lit
        noise, lifts = (variances + variances**2 / 2) * lit, np.zeros_like(logs)
        for axis in (axis for axis, size in enumerate(logs.shape) if size >= _LEAST_LINE):
            total, count = logs.sum(axis, keepdims=True), lit.sum(axis, "f", keepdims=True)
            sure = total**2 > SURE**2 * noise.sum(axis, keepdims=True)
            lift = total * sure / np.maximum(count, 1)
            if (fallen := lift < -2 * math.log(DISTINCT)).any():
                self._past *= np.exp(lift * fallen)
                self._due = 0
            logs -= lift.clip(0) * lit
            lifts += lift.clip(0)
        around = uniform_filter(logs, sides, mode=self._modes)
        around *= around > SURE * math.sqrt(float(noise.mean()) / math.prod(sides))
        return np.exp(around + lifts)

    def _compare_neighbours(self, errors: Grid) -> None:
        signs = (
            np.sign(errors - np.median(errors[errors != 0])) * (errors != 0)
            if errors.any()
            else errors
        )
        for axis in range(signs.ndim):
            products = signs * np.roll(signs, 1, axis)
            agree = float(products.sum()) / max(np.count_nonzero(products), 1)
            likeness = math.sin(math.pi / 2 * agree) * (signs.shape[axis] > 2)
            self.likeness[axis] += (likeness - self.likeness[axis]) * max(1 / self._frames, 0.25)

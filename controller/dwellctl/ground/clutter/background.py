"""What each cell would return if it held no target."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from dwell_api.model import Counts, Floats, Mask
from dwellctl.geometry.footprint import Footprint
from dwellctl.grids import Echoes, Grid
from dwellctl.ground.clutter.gamma import jointly, rough_sigmas
from dwellctl.ground.clutter.level import estimate_level
from dwellctl.ground.clutter.medians import REACH
from dwellctl.ground.clutter.scatter import between_cells, between_pulses

#: Correlated pulses and rough clutter have a longer tail than a gamma of the same variance.
#: Counting their surplus variance this many times covers it.
_TAIL = 1.6
#: The fewest looks that a mean is taken to be worth.
_LEAST_LOOKS = 0.5
#: The faintest return, over the brightest, that is told from 0.
_FAINTEST = 1e-18


@dataclass(frozen=True, kw_only=True, eq=False)
class Background:
    """A scan's background. Its grids have the scan's shape, and its powers a unit of their own.

    Attributes:
        level: Each cell's expected return.
        reference: The looks behind `level`; 0 where it is unknown.
        scatter: How many pulses make one look.
        unit: The unit of its powers, in the sensor's.
        offset: The noise that the sensor took off its returns, to be put back.
        floor: What a return of 0 stands for.
    """

    level: Grid
    reference: Grid
    scatter: Grid
    unit: float
    offset: float
    floor: float

    def means(self, sums: Floats, pulses: Counts) -> Grid:
        """The mean returns of any cells, as `level` has them."""
        return _positive(sums / np.maximum(pulses, 1) / self.unit, self.offset, self.floor)

    def looks(self, pulses: Counts, cells: Any = ...) -> Grid:
        """The looks that these `cells` have from their pulses, if they hold no target."""
        return _looks(pulses.astype(np.float32), self.scatter[cells])


def estimate_background(echoes: Echoes, footprint: Footprint) -> Background | None:
    """Learn the background from the returns so far; None if they are all 0."""
    lit, pulses = echoes.pulses > 0, np.maximum(echoes.pulses, 1).astype(np.float32)
    raw = echoes.sums / pulses
    unit = max(float(raw.max()), -float(raw.min()))
    if unit == 0:
        return None
    raw /= unit
    offset, floor = _offset_and_floor(raw, pulses, lit)
    axis = footprint.geometry.range_axis
    if footprint.shape[axis] < REACH <= footprint.shape[1 - axis] // 2:
        axis = 1 - axis  # Lines so short can't show a sector, but rings across them can.

    def turned(grid: Any) -> Any:
        return np.ascontiguousarray(grid.T) if axis and np.ndim(grid) else grid

    means, pulses, lit = turned(_positive(raw, offset, floor)), turned(pulses), turned(lit)
    fluctuation = echoes.fluctuation()
    scatter = np.float32(1) if fluctuation is None else between_pulses(turned(fluctuation), lit)
    for _ in range(4):  # The level and the scatter each depend a little on the other.
        looks = _looks(pulses, scatter)
        level, reference = estimate_level(means, looks, lit)
        judged = lit & (reference > 0)
        joint = np.maximum(jointly(looks, reference), _LEAST_LOOKS / 2)
        more = between_cells(rough_sigmas(means / level, joint), judged)
        if more is None:
            break
        scatter = np.minimum(scatter * more, pulses / _LEAST_LOOKS)
    widened = 1 + _TAIL * (scatter - 1)
    return Background(
        level=turned(level),
        reference=turned(reference * (scatter / widened)),
        scatter=np.broadcast_to(turned(widened), footprint.shape),
        unit=unit,
        offset=offset,
        floor=floor,
    )


def _positive(means: Floats, offset: float, floor: float) -> Grid:
    shifted = (means + offset if offset else means).astype(np.float32)
    shifted[shifted < _FAINTEST] = floor
    return shifted


def _looks(pulses: Grid, scatter: Grid | np.float32) -> Grid:
    return np.maximum(pulses / scatter, np.float32(_LEAST_LOOKS))


def _offset_and_floor(means: Floats, pulses: Grid, lit: Mask) -> tuple[float, float]:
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

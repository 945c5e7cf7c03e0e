"""Where clutter blinds a search, from the map that its policy and its detector read."""

import numpy as np

from dwellctl.geometry.geometry import Geometry
from dwellctl.grids import Echoes
from dwellctl.ground.clutter.gamma import CLEAR
from dwellctl.ground.clutter.map import map_clutter
from dwellctl.report.plan import to_plan
from dwellctl.report.rasters import Array

#: Shading starts where the threshold is this many decibels up, and is deepest from the second.
_SHADED_DB, _DEEPEST_DB = 6, 30


def blindness(echoes: Echoes | None, geometry: Geometry) -> Array | None:
    """From 0 to 1, about how far clutter raises each cell's threshold over that of quiet ranges."""
    if not echoes:
        return None
    echoes = echoes.unjammed or echoes
    if (clutter := map_clutter(echoes, geometry)) is None:
        return None
    lit = echoes.pulses > 0
    over_noise = clutter.level / np.quantile(clutter.floor[lit], 0.1)
    raised_db = 10 * np.log10(over_noise * np.exp(CLEAR * np.sqrt(clutter.roughness)))
    depth = np.interp(raised_db, (_SHADED_DB, _DEEPEST_DB), (0.3, 1), left=0)
    # A ridge at one velocity blinds few of a cell's movers.
    return to_plan(np.asarray(depth * lit, np.float32), geometry, np.median)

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


def shaded(image: Array, echoes: Echoes | None, geometry: Geometry) -> tuple[Array, Array | None]:
    """A scan's plan, and from 0 to 1 about how far clutter raises each cell's threshold.

    Under Doppler the plan leaves out the velocities that clutter fills, or it would show no mover.
    """
    if (
        not echoes
        or (clutter := map_clutter(echoes := echoes.unjammed or echoes, geometry)) is None
    ):
        return to_plan(image, geometry), None
    lit = echoes.pulses > 0
    over_noise = clutter.level / np.quantile(clutter.floor[lit], 0.1)
    raised_db = 10 * np.log10(over_noise * np.exp(CLEAR * np.sqrt(clutter.roughness)))
    depth = np.asarray(np.interp(raised_db, (_SHADED_DB, _DEEPEST_DB), (0.3, 1), 0) * lit, "f")
    if image.ndim > 2 and (axis := geometry.doppler_axis) is not None:
        ridges = clutter.level > 10 ** (_SHADED_DB / 10) * clutter.floor
        image = np.where(ridges, image.min(axis, keepdims=True), image)
    return to_plan(image, geometry), to_plan(depth, geometry, np.mean)

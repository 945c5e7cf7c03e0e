"""The velocities that a Doppler radar can tell apart, and those that it can't see."""

import numpy as np

from dwellctl.geometry.geometry import Geometry
from dwellctl.grids import Echoes
from dwellctl.ground.clutter.map import map_clutter

#: A velocity is blind if the background is so many times the noise, on this share of its cells.
_RAISED, _COVERED = 10, 0.5


def on_velocities(echoes: Echoes, geometry: Geometry) -> list[str]:
    """Notes of the unambiguous velocities, and of the blind band about zero."""
    axis, still = geometry.doppler_axis, geometry.still_cell
    assert axis is not None
    count = geometry.shape[axis]

    def speed(cell: float) -> float:
        return geometry.places([cell % count] * len(geometry.shape)).get("velocity_mps", np.nan)

    speeds = np.array([speed(cell) for cell in range(count)])
    if count < 2 or np.isnan(speeds).any():
        return []
    step = np.ptp(speeds) / (count - 1)
    low = speeds.min() - step / 2 * (count % 2)
    note = (
        f"Velocities are unambiguous from {low:+.3g} to {low + step * count:+.3g} m/s, and "
        "positive is away; a faster target folds over."
    )
    if still is None or not (echoes.pulses.any() and (clutter := map_clutter(echoes, geometry))):
        return [note]
    known, others = clutter.reference > 0, tuple(set(range(echoes.sums.ndim)) - {axis})
    raised = known & (clutter.level > _RAISED * clutter.floor)
    covered = raised.sum(others) > _COVERED * known.sum(others)
    order = np.argsort(speeds)
    covered, middle = covered[order], int(np.flatnonzero(order == still)[0])
    below, above = (
        np.cumprod(side).sum() for side in (covered[:middle][::-1], covered[middle + 1 :])
    )
    ends = speeds[still] + step * np.array([-below - 0.5, above + 0.5])
    return [
        note,
        f"The blind band is {ends[0]:+.3g} to {ends[1]:+.3g} m/s: what lies in it, or folds "
        "into it, is taken for clutter.",
    ]

"""From cells over the threshold to peaks, each of which is one target or one sidelobe."""

from typing import NamedTuple

import numpy as np

from dwell_api.model import Mask
from dwellctl.geometry.geometry import Geometry
from dwellctl.grids import Grid
from dwellctl.ground.clutter.cells import Cells, find_basins, offsets
from dwellctl.ground.clutter.gamma import CLEAR, DISTINCT, SURE, sigmas_over

#: A target that has more cells than this within half power is extended.
_POINT_CELLS = 9


class Scan(NamedTuple):
    """Each cell's mean, level and pulses, and whether it is a hit or may join one."""

    geometry: Geometry
    means: Grid
    level: Grid
    looks: Grid
    hits: Mask
    joins: Mask


class Peak(NamedTuple):
    """A connected rise over the background. Its cells come the strongest first."""

    cells: Cells  # All, with its skirts
    outline: Cells  # Down to half power
    core: Cells  # Those that measure its power
    centre: tuple[float, ...]  # On each axis, to a fraction of a cell
    excess: float  # Its power over the background


def find_peaks(scan: Scan) -> list[Peak]:
    """The peaks that have a cell over the threshold, the strongest first."""
    geometry, means, level, looks, hits, joins = scan
    cells, basin, _ = find_basins(hits | joins, means, level, looks, geometry.wraps, SURE)
    sectors = geometry.sectors(cells)
    basin = basin * (sectors.max(initial=0) + 1) + sectors
    kept = np.flatnonzero(np.isin(basin, basin[hits[cells]]))
    kept = kept[np.argsort(basin[kept], kind="stable")]
    groups = np.split(kept, np.flatnonzero(np.diff(basin[kept])) + 1)
    peaks = [_measure(scan, _among(cells, group)) for group in groups if len(group)]
    if (axis := geometry.doppler_axis) is not None:
        peaks = [summit for peak in peaks if (summit := _in_spectrum(scan, peak, axis))]
    return sorted(peaks, key=lambda peak: -peak.excess)


def _in_spectrum(scan: Scan, peak: Peak, axis: int) -> Peak | None:
    """`peak` with a finer velocity; None if it is only the flank of a ridge of clutter."""
    top, size = [side[0] for side in peak.core], scan.geometry.shape[axis]
    steps = np.arange(-1, 2)
    bins = (*top[:axis], (top[axis] + steps) % size, *top[axis + 1 :])
    means, level = scan.means[bins], scan.level[bins]
    if np.any((means > means[1]) & (level > DISTINCT * level[1])):
        return None
    if np.ptp(offsets(peak.outline[axis], top[axis], size, True)) > 2:
        return peak
    # A window spreads a point over three bins, of which the outer two may be under the threshold.
    place = top[axis] + np.average(steps, weights=(means - level).clip(1e-6 * means[1]))
    centre = (*peak.centre[:axis], float((place + 0.5) % size - 0.5), *peak.centre[axis + 1 :])
    return peak._replace(centre=centre)


def _among(cells: Cells, chosen: np.ndarray) -> Cells:
    return tuple(side[chosen] for side in cells)


def _measure(scan: Scan, cells: Cells) -> Peak:
    """A point has the power of its top, and an extended target the mean of its outline."""
    means, looks, hits = scan.means[cells].astype(float), scan.looks[cells], scan.hits[cells]
    excess, first = np.maximum(means - scan.level[cells], 1e-6 * means), hits.argmax()
    core = hits & (sigmas_over(means / means[first], looks, looks[first]) > -1.5)
    height = power = float(excess[core].mean())
    outline, weights = core | hits & (excess >= power / 2), excess * hits * (excess >= power / 10)
    for _ in range(4):  # Where many cells are alike, the highest is only the luckiest.
        height = float(excess[body := hits & (excess >= height / 2)].mean())
    if np.count_nonzero(body) > _POINT_CELLS:
        alike = sigmas_over(excess / height, looks, looks[body].sum()) > -CLEAR
        core = outline = weights = body | alike & (excess >= height / 8)
        power = float(excess[core].mean())
    centre = []
    for side, size, turns in zip(cells, scan.geometry.shape, scan.geometry.wraps, strict=True):
        place = side[0] + np.average(offsets(side, side[0], size, turns), weights=weights)
        centre.append(float((place + 0.5) % size - 0.5))
    return Peak(cells, _among(cells, outline), _among(cells, core), tuple(centre), power)

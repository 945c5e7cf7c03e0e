"""From cells over the threshold to peaks, each of which is one target or one sidelobe."""

from dataclasses import dataclass

import numpy as np

from dwell_api.model import Mask
from dwellctl.geometry.geometry import Geometry
from dwellctl.grids import Grid
from dwellctl.ground.clutter.cells import Cells, find_basins, neighbours, offsets
from dwellctl.ground.clutter.gamma import SURE, sigmas_over

#: Cells this many sigmas up join those over the threshold, so that a fade splits no target.
JOINS = 2.0
#: A target that has more cells than this within half power is extended.
_POINT_CELLS = 9


@dataclass(frozen=True, kw_only=True, eq=False)
class Scan:
    """A scan beside its background.

    Attributes:
        geometry: Its grid.
        means: Each cell's mean return.
        level: Its background.
        looks: The pulses behind its mean.
        sigmas: How far it stands over its background; 0 if that is not far.
        hits: Whether it is over the threshold.
    """

    geometry: Geometry
    means: Grid
    level: Grid
    looks: Grid
    sigmas: Grid
    hits: Mask


@dataclass(frozen=True, kw_only=True, eq=False)
class Peak:
    """A connected rise over the background. Its cells come the strongest first.

    Attributes:
        cells: All of its cells, with its skirts.
        outline: Its cells down to half power.
        core: The cells that measure its power.
        centre: Its place on each axis, to a fraction of a cell.
        excess: Its power over the background.
    """

    cells: Cells
    outline: Cells
    core: Cells
    centre: tuple[float, ...]
    excess: float


def find_peaks(scan: Scan) -> list[Peak]:
    """The peaks that have a cell over the threshold, the strongest first."""
    chosen = scan.hits | (scan.sigmas > JOINS)
    cells, basin, _ = find_basins(
        chosen, scan.means, scan.level, scan.looks, scan.geometry.wraps, SURE
    )
    kept = np.flatnonzero(np.isin(basin, basin[scan.hits[cells]]))
    kept = kept[np.argsort(basin[kept], kind="stable")]
    groups = np.split(kept, np.flatnonzero(np.diff(basin[kept])) + 1)
    peaks = [_measure(scan, _among(cells, group)) for group in groups if len(group)]
    return sorted(peaks, key=lambda peak: -peak.excess)


def _among(cells: Cells, chosen: np.ndarray) -> Cells:
    return tuple(side[chosen] for side in cells)


def _measure(scan: Scan, cells: Cells) -> Peak:
    """A point has the power of its top, and an extended target the mean of its outline."""
    hits, shape, wraps = _among(cells, scan.hits[cells]), scan.geometry.shape, scan.geometry.wraps
    means, looks = scan.means[hits].astype(float), scan.looks[hits]
    excess = np.maximum(means - scan.level[hits], 1e-6 * means)
    top = sigmas_over(means / means[0], looks, looks[0]) > -1.5
    power = height = float(excess[top].mean())
    for _ in range(4):  # Where many cells are alike, the highest is only the luckiest.
        height = float(excess[excess >= height / 2].mean())
    if np.count_nonzero(body := excess >= height / 2) > _POINT_CELLS:
        core = outline = weighed = _filled(scan, _among(hits, body))
        power = max(float((scan.means[outline] - scan.level[outline]).mean()), excess.min())
        weights = None
    else:
        core, outline = _among(hits, top), _among(hits, top | (excess >= power / 2))
        weighed, weights = hits, excess * (excess >= power / 10)
    centre = []
    for side, size, turns in zip(weighed, shape, wraps, strict=True):
        place = side[0] + np.average(offsets(side, side[0], size, turns), weights=weights)
        centre.append(float((place + 0.5) % size - 0.5))
    return Peak(cells=cells, outline=outline, core=core, centre=tuple(centre), excess=power)


def _filled(scan: Scan, cells: Cells) -> Cells:
    """An extended target's cells, with those that faded below half power among them."""
    shape, wraps = scan.geometry.shape, scan.geometry.wraps
    body = np.ravel_multi_index(cells, shape)
    for _ in range(3):
        beside = neighbours(np.unravel_index(body, shape), shape, wraps)
        rim, touching = np.unique(
            [np.ravel_multi_index(n, shape) for n in beside], return_counts=True
        )
        enclosed = touching + (scan.sigmas.take(rim) > JOINS) > len(shape)
        body = np.append(body, np.setdiff1d(rim[enclosed & (scan.looks.take(rim) > 0)], body))
    return np.unravel_index(body, shape)

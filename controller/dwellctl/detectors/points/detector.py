"""The list of targets, at a stated chance of a false alarm in each cell."""

import math
from dataclasses import dataclass
from statistics import NormalDist
from typing import Any

import numpy as np

from dwellctl.detectors.base import Detector
from dwellctl.detectors.detection import Detection
from dwellctl.detectors.points.peaks import Peak, Scan, find_peaks
from dwellctl.detectors.points.sidelobes import without_sidelobes
from dwellctl.geometry.geometry import Geometry
from dwellctl.grids import Echoes, Grid
from dwellctl.ground.clutter.cells import moved
from dwellctl.ground.clutter.gamma import likely_snrs
from dwellctl.ground.clutter.map import ClutterMap, map_clutter
from dwellctl.ground.clutter.strays import contradicted

#: Cells this many sigmas up join those over the threshold, so that a fade splits no target.
_JOINS = 2.0
#: A strong target's sidelobes raise the level in line with it, but not this many cells off.
_OFF_LINE = np.array([-6, 6])


@dataclass(frozen=True, eq=False)
class PointDetector(Detector):
    """Lists point targets by CFAR.

    Attributes:
        geometry: The radar's grid.
        false_alarm: The chance that an empty cell is listed.
        prior: Each cell's prior chance of a target. It bears on the confidence alone.
        keep_sidelobes: Whether to list the peaks that a stronger one explains.
        sidelobe_db: The highest sidelobe against its peak, if the sensor declares it.
    """

    geometry: Geometry
    false_alarm: float
    prior: float | Grid
    keep_sidelobes: bool = False
    sidelobe_db: float | None = None

    def detect(self, echoes: Echoes) -> list[Detection]:
        echoes = echoes.unjammed or echoes
        if (clutter := map_clutter(echoes, self.geometry)) is None:
            return []
        scan = self.threshold(echoes, clutter)
        found = [self._describe(peak, scan, echoes, clutter) for peak in self.peaks(scan)]
        return sorted(found, key=lambda each: (-each.confidence, -each.brightness))

    def threshold(self, echoes: Echoes, clutter: ClutterMap) -> Scan:
        """Test each cell by its own looks and its own ground."""
        means, looks = clutter.means(echoes.sums, echoes.pulses), echoes.pulses.astype(np.float32)
        bar, sigmas = -NormalDist().inv_cdf(self.false_alarm), np.zeros_like(means)
        near = np.nonzero((means / clutter.level - 1) * np.sqrt(looks) > min(bar, _JOINS) - 0.5)
        sigmas[near] = clutter.sigmas(echoes.sums[near], echoes.pulses[near], near)
        sigmas[near] *= ~contradicted(echoes, clutter, near)
        hits = (sigmas > bar) & (looks > 0)
        return Scan(self.geometry, means, clutter.level, looks, hits, sigmas > _JOINS)

    def peaks(self, scan: Scan) -> list[Peak]:
        """One peak for each target, on any number of axes."""
        peaks = find_peaks(scan)
        return peaks if self.keep_sidelobes else without_sidelobes(peaks, scan, self.sidelobe_db)

    def _describe(self, peak: Peak, scan: Scan, echoes: Echoes, clutter: ClutterMap) -> Detection:
        core, fluctuation, shape = peak.core, echoes.fluctuation(), self.geometry.shape
        means, sums, pulses = scan.means[core].astype(float), echoes.sums[core], echoes.pulses[core]
        factors = 1 if fluctuation is None else fluctuation[core]
        snrs = likely_snrs(float(scan.looks.sum()) / np.count_nonzero(scan.looks))
        prior = np.broadcast_to(self.prior, shape)[core]
        # Across the seam of a circle, the box keeps to its centre's side.
        sides = zip(peak.outline, peak.centre, shape, self.geometry.wraps, strict=True)
        rows, columns = (
            side[np.abs(side - at) <= max(size / 2 if turns else size, np.abs(side - at).min())]
            for side, at, size, turns in self.geometry.in_plan(list(sides))
        )
        row, column = self.geometry.in_plan(peak.centre)
        places: dict[str, Any] = self.geometry.places(peak.centre) if len(shape) > 2 else {}
        return Detection(
            **places,
            row=row,
            column=column,
            top=int(rows.min()),
            left=int(columns.min()),
            rows=int(np.ptp(rows)) + 1,
            columns=int(np.ptp(columns)) + 1,
            cells=min(rows.size, columns.size),
            brightness=float((sums / pulses).mean()),
            confidence=float(clutter.chances(sums, pulses, core, prior, snrs).max()),
            relative_error=math.sqrt(np.sum(means**2 * factors / pulses) / np.sum(means**2)),
            snr_db=10 * math.log10(peak.excess / _ground(peak, scan)),
        )


def _ground(peak: Peak, scan: Scan) -> float:
    """The level under a peak, without what its own sidelobes add to it."""
    sides = zip(peak.core, scan.geometry.shape, scan.geometry.wraps, strict=True)
    corners = np.ix_(*(moved(side[0], _OFF_LINE, size, turns) for side, size, turns in sides))
    # The highest, so that the edge of clutter is not taken for sidelobes.
    return float(min(scan.level[peak.core].mean(), scan.level[corners].max()))

"""The list of targets, at a stated chance of a false alarm in each cell."""

import math
from dataclasses import dataclass
from statistics import NormalDist

import numpy as np

from dwellctl.detectors.base import Detector
from dwellctl.detectors.detection import Detection
from dwellctl.detectors.points import seam
from dwellctl.detectors.points.peaks import JOINS, Peak, Scan, find_peaks
from dwellctl.detectors.points.sidelobes import without_sidelobes
from dwellctl.geometry.footprint import Footprint
from dwellctl.geometry.geometry import Geometry
from dwellctl.grids import Echoes, Grid
from dwellctl.ground.clutter.background import Background, estimate_background
from dwellctl.ground.clutter.gamma import likely_snrs, sigmas_over, target_chance

#: Only a target this many times as strong as its level can have raised it.
_RAISES_ITS_LEVEL = 20


@dataclass(frozen=True, eq=False)
class PointDetector(Detector):
    """Lists point targets by CFAR. The attributes are the arguments of `detect`."""

    footprint: Footprint
    false_alarm: float
    prior: float | Grid

    def detect(self, echoes: Echoes) -> list[Detection]:
        return detect(echoes, self.footprint, self.false_alarm, self.prior)


def detect(
    echoes: Echoes, footprint: Footprint, false_alarm: float, prior: float | Grid
) -> list[Detection]:
    """Return the targets, the most confident first.

    Args:
        echoes: The returns so far.
        footprint: The radar's beam.
        false_alarm: The chance that an empty cell is listed.
        prior: Each cell's prior chance of a target. It bears on the confidence alone.
    """
    background = estimate_background(echoes, footprint)
    if background is None:
        return []
    scan = _threshold(echoes, background, false_alarm)
    if not scan.hits.any():
        return []
    peaks = _targets(scan, footprint.geometry)
    snrs = likely_snrs(float(scan.looks[scan.pulses > 0].mean()))
    priors, fluctuation = np.broadcast_to(prior, footprint.shape), echoes.fluctuation()

    def describe(peak: Peak) -> Detection:
        (rows, columns), core = peak.outline, peak.core
        means, pulses = scan.means[core].astype(np.float64), echoes.pulses[core]
        factors = 1 if fluctuation is None else fluctuation[core]
        chances = target_chance(means / scan.level[core], scan.looks[core], priors[core], snrs)
        return Detection(
            row=peak.centre[0],
            column=peak.centre[1],
            top=int(rows.min()),
            left=int(columns.min()),
            rows=int(rows.max() - rows.min()) + 1,
            columns=int(columns.max() - columns.min()) + 1,
            cells=rows.size,
            brightness=float((echoes.sums[core] / pulses).mean()),
            confidence=float(chances.max()),
            relative_error=math.sqrt(np.sum(means**2 * factors / pulses) / np.sum(means**2)),
            snr_db=_snr_db(peak, scan),
        )

    return sorted(map(describe, peaks), key=lambda each: (-each.confidence, -each.brightness))


def _targets(scan: Scan, geometry: Geometry) -> list[Peak]:
    """The peaks that are no sidelobes."""
    axis = 1 - geometry.range_axis
    turn, beams = seam.turn_needed(scan, axis) if geometry.wraps[axis] else 0, geometry.shape[axis]
    rolled = seam.turned(scan, turn, axis) if turn else scan
    peaks = without_sidelobes(find_peaks(rolled), rolled, geometry.wraps)
    return [seam.turned_back(peak, turn, axis, beams) for peak in peaks] if turn else peaks


def _snr_db(peak: Peak, scan: Scan) -> float:
    """The peak's power over its surroundings, without what its own sidelobes add to them."""
    level = float(scan.level[peak.core].mean())
    if peak.excess > _RAISES_ITS_LEVEL * level:
        (row, column), columns = np.round(peak.centre).astype(int), scan.level.shape[1]
        # The higher side, so that the edge of a sector of clutter is not taken for sidelobes.
        sides = (column + np.array([0, -12, 12])).clip(0, columns - 1)
        own, *beside = scan.ground((np.full(3, row), sides), axis=0)
        level = min(level, float(own), float(max(beside)))
    return 10 * math.log10(peak.excess / level)


def _threshold(echoes: Echoes, background: Background, false_alarm: float) -> Scan:
    """Test each cell by its own looks and those behind its level."""
    means, looks = background.means(echoes.sums, echoes.pulses), background.looks(echoes.pulses)
    threshold, ratios = -NormalDist().inv_cdf(false_alarm), means / background.level
    near = (ratios - 1) * np.sqrt(looks) > min(threshold, JOINS) - 0.5
    near &= (echoes.pulses > 0) & (background.reference > 0)
    sigmas = np.zeros_like(means)
    sigmas[near] = sigmas_over(ratios[near], looks[near], background.reference[near])
    hits = sigmas > threshold
    return Scan(
        means=means,
        level=background.level,
        looks=looks,
        pulses=echoes.pulses,
        sigmas=sigmas,
        hits=hits,
    )

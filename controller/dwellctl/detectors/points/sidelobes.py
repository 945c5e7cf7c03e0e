"""Telling a strong target's sidelobes from its neighbours, without knowing the beam's pattern.

Sidelobes lie in line with their target, in range or across beams, and on both sides of it. So a
weak peak is judged against the other cells of that line that are as far from the strong one.
"""

import numpy as np

from dwell_api.model import Floats
from dwellctl.detectors.points.peaks import Peak, Scan
from dwellctl.grids import Grid
from dwellctl.ground.clutter.gamma import quantile, sigmas_over

#: A sidelobe is at least this many times weaker than its target. An untapered aperture's first
#: is 20 times weaker, but a target between two cells loses 4 dB, and both fluctuate.
_LEAST_RATIO = 5.0
#: A lobe may be this many times as strong as what is seen of the lobes like it.
_UNEVEN = 3.0
#: A neighbour stands this many sigmas over the sidelobes, and a lobe this many over the noise.
_CLEAR = 3.0
#: A target that spills into the cells beside it is taken to have lobes of at least -20 dB, out to
#: so many of its widths. That matters only for lobes so near the noise that their like may hide.
_LOWEST_LOBE, _NEAR_WIDTHS, _UNSEEN_LOBE = 0.01, 6, 2.0
#: A line shows lobes if this share of its cells stand over the noise.
_FAMILY = 0.3


def without_sidelobes(peaks: list[Peak], scan: Scan, wraps: tuple[bool, ...]) -> list[Peak]:
    """Those of `peaks`, which come the strongest first, that no stronger one explains."""
    excess = np.array([peak.excess for peak in peaks])
    spans = np.array([[(side.min(), side.max()) for side in peak.cells] for peak in peaks])

    def explained(index: int, peak: Peak) -> bool:
        for axis in (0, 1):
            across, (low, high) = peak.core[1 - axis][0], spans[:index, 1 - axis].T
            for other in np.flatnonzero((low <= across) & (across <= high)):
                weaker = excess[other] >= _LEAST_RATIO * peak.excess
                if weaker and _is_lobe(peak, peaks[other], scan, axis, wraps[axis]):
                    return True
        return False

    return [peak for index, peak in enumerate(peaks) if not explained(index, peak)]


def _is_lobe(peak: Peak, parent: Peak, scan: Scan, axis: int, circle: bool) -> bool:
    """Whether `peak` fails to stand clear of what the lobes of `parent` may reach there."""
    top, size = (peak.core[0][0], peak.core[1][0]), scan.means.shape[axis]
    along, across = np.arange(size), np.full(size, top[1 - axis])
    line = (along, across) if axis == 0 else (across, along)
    means, looks = scan.means[line], np.maximum(scan.looks[line], 1)
    ground = scan.ground(line, 1 - axis)
    distances = np.abs(along - parent.centre[axis])
    if circle:
        distances = np.minimum(distances, size - distances)
    at, width = top[axis], int(np.ptp(parent.outline[axis])) + 1
    distance = distances[at]

    # What is too strong for a lobe is another target.
    others = (scan.pulses[line] > 0) & (_LEAST_RATIO * (means - ground) < parent.excess)
    others[peak.cells[axis][peak.cells[1 - axis] == top[1 - axis]]] = False
    others[parent.outline[axis]] = False
    others &= distances <= 1.2 * distance + 1.25
    # Lobes nearer in count too, once clear of the main lobe: they fall as the distance squared.
    nearest = min(max(distance / 2, _main_lobe(means, distances, width)), distance - 1.25)
    if not (alike := others & (distances >= nearest)).any():
        return False
    fall = np.minimum((distances + 0.5) / max(distance, 0.5), 1) ** 2
    noise_top = ground * quantile(looks, _CLEAR)
    evident, surely = means > noise_top, fall * (means / quantile(looks, 2) - ground)

    near, spills = distance <= _NEAR_WIDTHS * width, np.ptp(parent.cells[axis]) > 0
    family = np.count_nonzero(evident & others) >= max(_FAMILY * others.sum(), 3)
    if not (family or (near and spills)):
        # A few peaks on a quiet line are targets, but for mirror images that a beam could make.
        evident &= (np.abs(distances - distance) < 1) & (surely < _UNEVEN / 2 * peak.excess)
        evident &= near or spills
        means = np.where(others, np.minimum(means, noise_top), means)
    usual = np.average((fall * (means - ground))[alike], weights=looks[alike])
    lobes = _UNEVEN * max(usual, surely[evident & alike].max(initial=0))
    if near and spills:
        lobes = max(lobes, min(_LOWEST_LOBE * parent.excess, _UNSEEN_LOBE * ground[at]))
    ratio = means[at] / (ground[at] + lobes)
    return bool(sigmas_over(ratio, looks[at], looks[alike].sum()) < _CLEAR)


def _main_lobe(means: Grid, distances: Floats, width: int) -> float:
    """The distance to the first dip beside a target that is `width` cells wide at half power."""
    dips = distances[1:-1][(means[1:-1] < means[:-2]) & (means[1:-1] < means[2:])]
    return float(dips[dips > width / 2].min(initial=3 * width))

"""Telling a strong target's sidelobes from its neighbours, without knowing the beam's pattern.

Sidelobes lie in line with their target along some axis, and on both sides of it. So a weak peak is
judged against the other cells of that line that are as far from the strong one.
"""

import numpy as np

from dwellctl.detectors.points.peaks import Peak, Scan
from dwellctl.ground.clutter.cells import offsets
from dwellctl.ground.clutter.gamma import CLEAR, quantile, sigmas_over

#: The highest sidelobe, unless one is declared: an untapered aperture's first, at -13 dB.
_UNTAPERED = 0.05
#: A lobe may be this many times what is expected of it, since its target may lie between two
#: cells, and lobes differ.
_UNEVEN = 3.0
#: The near lobes lie within so many of their target's widths. Unless a level is declared, those
#: that may hide in the noise are taken to be at -20 dB.
_NEAR_WIDTHS, _USUAL = 6, 0.01


def without_sidelobes(peaks: list[Peak], scan: Scan, sidelobe_db: float | None) -> list[Peak]:
    """Those of `peaks`, which come the strongest first, that no stronger one explains."""
    declared = None if sidelobe_db is None else 10 ** (sidelobe_db / 10)
    tops = np.array([[side[0] for side in peak.core] for peak in peaks])
    weak, lobes = np.array([peak.excess for peak in peaks]), np.zeros(len(peaks), bool)
    for parent in peaks:
        bound = _UNEVEN * (declared or _UNTAPERED) * parent.excess
        if not len(under := np.flatnonzero(~lobes & (weak <= bound))):
            break
        sides = zip(tops[under].T, parent.cells, strict=True)
        level_with = np.array([np.isin(places, own) for places, own in sides])
        # Along velocity the bins fall on every lobe alike, so they make one slope and no peaks.
        for axis in sorted(set(range(tops.shape[1])) - {scan.geometry.doppler_axis}):
            for index in under[np.delete(level_with, axis, 0).all(0)]:
                lobes[index] |= _is_lobe(peaks[index], parent, scan, axis, bound, declared)
    return [peak for peak, lobe in zip(peaks, lobes, strict=True) if not lobe]


def _is_lobe(
    peak: Peak, parent: Peak, scan: Scan, axis: int, bound: float, declared: float | None
) -> bool:
    """Whether `peak` fails to stand clear of what the lobes of `parent` may reach there."""
    size, wraps = scan.geometry.shape[axis], scan.geometry.wraps[axis]
    top = [side[0] for side in peak.core]
    line, at = (*top[:axis], slice(None), *top[axis + 1 :]), top[axis]
    means, looks, ground = scan.means[line], np.maximum(scan.looks[line], 1), scan.level[line]
    distances = np.abs(offsets(np.arange(size), parent.centre[axis], size, wraps))
    distance, width, excess = distances[at], len(set(parent.outline[axis])), means - ground
    # What is too strong for a lobe is another target.
    others = (scan.looks[line] > 0) & (excess < bound) & (distances <= 1.5 * distance + 1)
    others[peak.cells[axis]] = others[parent.outline[axis]] = False
    # Lobes nearer and further count too, once clear of the main lobe. They fall as 1 / distance^2.
    alike = others & (distances >= min(1.5 * width, distance - 1.25))
    if not alike.any():
        return False
    fall = ((distances + 0.5) / (distance + 0.5)) ** 2
    # Lobes fill their line, with a median of half their height, where other targets leave it quiet.
    lobes = max(2 * _UNEVEN * float(np.median((fall * excess)[alike])), 0)
    near, spills = distance <= _NEAR_WIDTHS * width, len(set(parent.cells[axis])) > 1
    if near or spills:  # A beam could make a mirror image, of about the same strength.
        surely = means / quantile(looks, 2) - ground
        mirror = (
            others & (abs(distances - distance) < 1) & (means > ground * quantile(looks, CLEAR))
        )
        mirror &= (near and spills) | (surely < _UNEVEN / 2 * peak.excess)
        mirror &= near | (means >= np.maximum(np.roll(means, 1), np.roll(means, -1)))
        lobes = max(lobes, _UNEVEN * surely[mirror].max(initial=0))
    if near and (spills or declared):
        lobes = max(lobes, min((declared or _USUAL) * parent.excess, 2 * ground[at]))
    ratio = means[at] / (ground[at] + lobes)
    return bool(sigmas_over(ratio, looks[at], looks[alike].sum()) < CLEAR)

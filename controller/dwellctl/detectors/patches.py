"""Extended targets, listed from the returns alone, so that no policy's belief can hide one.

`imaging.evidence` says where something stands out from the ground. Each peak there is followed
down, halfway to the ground in decibels. If it has not met a higher one by then, it is a target.
"""

import math
from dataclasses import dataclass

import numpy as np

from dwell_api.model import Floats, Mask
from dwellctl.detectors.base import Detector
from dwellctl.detectors.detection import Detection
from dwellctl.grids import Echoes, Grid
from dwellctl.ground.terrain.blocks import TEXTURE, with_noise_floor
from dwellctl.imaging.evidence import sizes_for, weigh_evidence

#: A target's peak has at least the first chance, and a cell with under the second is ground.
_LIKELY, _UNLIKELY = 0.5, 0.01
#: Peaks are followed in the mean over this share of a target's width, which closes speckle's holes.
_SMOOTHING = 0.35
#: Against a cell's own evidence in deviations, what each of its neighbours' verdicts weighs.
_NEIGHBOUR = 0.5
#: The chance that pulse noise and texture alone put a detection in an image. It is set low
#: because a policy returns to what read high by chance.
_FALSE_ALARM = 1e-4
#: Cells with this many pulses count alike in a brightness. One with fewer counts for less, as a
#: policy may have left it just because it read low.
_AMPLE_PULSES = 30
_TOUCHING = np.ones((3, 3), bool)

_Box = tuple[slice, slice]


@dataclass(frozen=True, eq=False)
class PatchDetector(Detector):
    """Lists an image's targets. With no `template`, those of any usual size."""

    template: Grid | None

    def detect(self, echoes: Echoes) -> list[Detection]:
        return find_patches(echoes, self.template)


@dataclass(frozen=True, kw_only=True, eq=False)
class _Window:
    """A part of the grid.

    Attributes:
        means: Each cell's mean return; 0 where no pulse fell.
        smooth: Their mean over a few cells.
    """

    box: _Box
    means: Floats
    pulses: Floats
    ground: Floats
    smooth: Floats


def find_patches(echoes: Echoes, template: Grid | None) -> list[Detection]:
    """Return the targets, the most confident first. With no `template`, of any usual size."""
    sizes = sizes_for(template, echoes.pulses.shape, larger=True)
    evidence = weigh_evidence(echoes, sizes)
    if evidence is None:
        return []
    chances, ground, look = evidence.log_chance, evidence.ground, sizes.looks[0]
    np.exp(np.maximum(chances, -60, out=chances), out=chances)
    del evidence
    return list_patches(chances, ground(), echoes, look.width * look.side)


def list_patches(chances: Grid, ground: Floats, echoes: Echoes, width: float) -> list[Detection]:
    """The targets, some `width` cells across, that stand over `ground` where `chances` are high."""
    from scipy import ndimage

    side = 2 * round(_SMOOTHING * width / 2) + 1
    surprise = math.log(chances.size / _FALSE_ALARM)
    fluctuation, taken, found = echoes.fluctuation(), np.zeros(chances.shape, bool), []
    powers = with_noise_floor(echoes)
    for level, peak in _peaks(chances, ground, powers, side):
        if taken[peak]:
            continue
        window, patch = _flood(powers, ground, peak, level, side, max(round(2 * width), 8))
        if not taken[window.box][patch].any():
            body = _outline(window, ndimage.maximum_filter(patch, 3), level)
            if body.any() and _stands_out(window, patch, chances[window.box]) > surprise:
                found.append(_describe(window, body, echoes, chances, fluctuation))
        taken[window.box] |= ndimage.maximum_filter(patch, side)
    return sorted(found, key=lambda target: (-target.confidence, -target.brightness))


def _window(echoes: Echoes, ground: Floats, box: _Box, margin: int, side: int) -> _Window:
    from scipy import ndimage

    rows, columns = (slice(max(each.start - margin, 0), each.stop + margin) for each in box)
    pulses, floor = echoes.pulses[rows, columns].astype(float), ground[rows, columns]
    means, looks = echoes.sums[rows, columns] / np.maximum(pulses, 1), _looks(pulses, TEXTURE)
    excess, weight = looks * (means - floor), looks
    for axis in (0, 1):
        excess, weight = (
            ndimage.correlate1d(grid, np.ones(side), axis, mode="constant")
            for grid in (excess, weight)
        )
    smooth = floor + excess / (weight + 1)
    return _Window(box=(rows, columns), means=means, pulses=pulses, ground=floor, smooth=smooth)


def _looks(pulses: Floats, texture: float) -> Floats:
    """A cell's inverse relative variance about its neighbourhood."""
    return pulses / (1 + texture * (1 + pulses))


def _peaks(
    chances: Grid, ground: Floats, echoes: Echoes, side: int
) -> list[tuple[float, tuple[int, int]]]:
    """The level and the cell of each likely peak of the smoothed image, the highest first."""
    from scipy import ndimage

    labels = ndimage.label(chances > _LIKELY, _TOUCHING)[0]
    peaks: list[tuple[float, tuple[int, int]]] = []
    for label, box in enumerate(ndimage.find_objects(labels), 1):
        window = _window(echoes, ground, box, side, side)
        heights = np.where(labels[window.box] == label, window.smooth, 0)
        tops = (heights == ndimage.maximum_filter(heights, 3)) & (heights > ground[window.box])
        cells = np.argwhere(tops) + [each.start for each in window.box]
        peaks += zip(heights[tops].tolist(), map(tuple, cells.tolist()), strict=True)
    return sorted(peaks, reverse=True)


def _flood(
    echoes: Echoes, ground: Floats, peak: tuple[int, int], level: float, side: int, margin: int
) -> tuple[_Window, Mask]:
    """The patch around `peak` that is nearer its `level` than the ground, and its window."""
    from scipy import ndimage

    row, column = peak
    while True:
        window = _window(echoes, ground, np.s_[row : row + 1, column : column + 1], margin, side)
        top, left = (each.start for each in window.box)
        labels = ndimage.label(
            window.smooth >= math.sqrt(level) * np.sqrt(window.ground), _TOUCHING
        )[0]
        patch = labels == labels[row - top, column - left]
        if np.abs(np.argwhere(patch) - (row - top, column - left)).max() < margin - side:
            return window, patch
        margin *= 2


def _outline(window: _Window, patch: Mask, level: float) -> Mask:
    """The cells of `patch` that are nearer, in decibels, to its `level` than to the ground.

    A well-measured cell decides for itself, and one with few pulses follows its neighbours.
    """
    from scipy import ndimage

    means, pulses = window.means, window.pulses
    patch = patch & (pulses > 0)
    ratio = np.maximum(means / (math.sqrt(level) * np.sqrt(window.ground)), 1e-3)
    # The cube root of a mean of exponential returns is nearly normal (Wilson and Hilferty).
    score = 3 * np.sqrt(pulses) * (np.cbrt(ratio) - 1) + 1 / np.sqrt(9 * np.maximum(pulses, 1))
    verdicts = np.clip(np.where(patch, score, np.minimum(score, 0)), -1, 1)
    votes = 9 * ndimage.uniform_filter(verdicts, 3, mode="constant") - verdicts
    return patch & (score + _NEIGHBOUR * votes > 0)


def _stands_out(window: _Window, patch: Mask, chances: Grid) -> float:
    """The log-likelihood ratio of `patch` having its own brightness, to its being ground.

    Fixed speckle is not averaged away by pulses, so the texture is measured beside the patch.
    """
    measured = window.pulses > 0
    around, texture = measured & ~patch & (chances < _UNLIKELY), 0.0
    means, pulses = window.means[around], window.pulses[around]
    if means.sum() > 0:
        squares = np.square(means / means.mean()) * pulses / (pulses + 1)
        texture = max(float(squares.mean()) - 1, 0) + 1 / math.sqrt(means.size)  # and its error
    ratio = max(
        float((window.means / window.ground)[patch].sum()) / max(measured[patch].sum(), 1), 1
    )
    return float(_looks(window.pulses[patch], texture).sum()) * (ratio - 1 - math.log(ratio))


def _describe(
    window: _Window, body: Mask, echoes: Echoes, chances: Grid, fluctuation: Grid | None
) -> Detection:
    from scipy import ndimage

    # A cell that got no pulse between measured ones is part of the target, and wrong by 100%.
    closed = ndimage.minimum_filter(ndimage.maximum_filter(np.pad(body, 1), 3), 3, mode="constant")
    rows, columns = np.nonzero(body | (closed[1:-1, 1:-1] & (window.pulses == 0)))
    rows, columns = rows + window.box[0].start, columns + window.box[1].start
    pulses = window.pulses[body]
    means = echoes.sums[window.box][body] / pulses
    power = window.means[body]
    factors = 1 if fluctuation is None else fluctuation[window.box][body]
    squared = np.average(factors / pulses, weights=np.square(power / power.max()))
    measured = means.size / rows.size
    return Detection(
        row=float(rows.mean()),
        column=float(columns.mean()),
        top=int(rows.min()),
        left=int(columns.min()),
        rows=int(np.ptp(rows)) + 1,
        columns=int(np.ptp(columns)) + 1,
        cells=rows.size,
        brightness=float(np.average(means, weights=np.minimum(pulses, _AMPLE_PULSES))),
        confidence=float(chances[window.box][body].max()),
        relative_error=math.sqrt(measured * squared + 1 - measured),
    )

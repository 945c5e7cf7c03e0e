"""Extended targets, listed from the returns alone, so that no policy's belief can hide one.

`sar.evidence` says where to look. The measured cells there give the outline and the brightness.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from dwell_api.model import Floats, Mask
from dwellctl.detectors.base import Detector
from dwellctl.detectors.detection import Detection
from dwellctl.grids import Echoes, Grid
from dwellctl.imaging.evidence.cells import sizes_for, weigh_evidence

#: A patch holds a likely cell and the possible ones that join it, so a dim part splits no target.
_LIKELY, _POSSIBLE = 0.25, 0.01
#: A target is at least this many times as bright as the cells around it.
_LEAST_CONTRAST = 1.5
#: Bright parts with gaps of up to about this share of a target's width are one target.
_GAP = 0.4
#: Against a cell's own evidence in deviations, what each of its neighbours' verdicts weighs.
_NEIGHBOUR = 0.5
#: The chance that pulse noise and texture alone put a detection in an image.
_FALSE_ALARM = 0.01
#: Cells with this many pulses count alike in a brightness. One with fewer counts for less, as a
#: policy may have left it just because it read low.
_AMPLE_PULSES = 30
_TOUCHING = np.ones((3, 3), bool)


@dataclass(frozen=True, kw_only=True, eq=False)
class _Window:
    """A patch and its surroundings.

    Attributes:
        top, left: Where the window lies on the grid.
        means: Each cell's mean return; 0 where no pulse fell.
        fluctuation: What `Echoes.fluctuation` gives.
        patch: The cells that may lie on the targets in question.
        around: The measured cells of no patch.
    """

    top: int
    left: int
    means: Floats
    pulses: Floats
    fluctuation: Floats
    chances: Grid
    patch: Mask
    around: Mask


@dataclass(frozen=True, eq=False)
class PatchDetector(Detector):
    """Lists an image's targets. With no `template`, those of any usual size."""

    template: Grid | None

    def detect(self, echoes: Echoes) -> list[Detection]:
        return find_patches(echoes, self.template)


def find_patches(echoes: Echoes, template: Grid | None) -> list[Detection]:
    """Return the targets, the most confident first. With no `template`, of any usual size."""
    sizes = sizes_for(template, echoes.pulses.shape, larger=True)
    evidence = weigh_evidence(echoes, sizes)
    if evidence is None:
        return []
    chances = np.exp(np.maximum(evidence.log_chance, -60, out=evidence.log_chance))
    del evidence
    return list_patches(chances, echoes, sizes.looks[0].width * sizes.looks[0].side)


def list_patches(chances: Grid, echoes: Echoes, width: float) -> list[Detection]:
    """The targets, some `width` cells across, that the image shows where `chances` are high."""
    surprise = math.log(chances.size / _FALSE_ALARM)
    found = [
        _describe(window, body)
        for window in _windows(chances, echoes, max(round(width), 5))
        for body in _bodies(window, round(_GAP * width / 2), surprise)
    ]
    return sorted(found, key=lambda target: (-target.confidence, -target.brightness))


def _windows(chances: Grid, echoes: Echoes, margin: int) -> Iterator[_Window]:
    from scipy import ndimage

    labels, _ = ndimage.label(chances > _POSSIBLE, _TOUCHING)
    boxes, fluctuation = ndimage.find_objects(labels), echoes.fluctuation()
    for label in np.unique(labels[chances > _LIKELY]).tolist():
        rows, columns = boxes[label - 1]
        top, left = max(rows.start - margin, 0), max(columns.start - margin, 0)
        box = np.s_[top : rows.stop + margin, left : columns.stop + margin]
        pulses = echoes.pulses[box].astype(float)
        yield _Window(
            top=int(top),
            left=int(left),
            means=echoes.sums[box] / np.maximum(pulses, 1),
            pulses=pulses,
            fluctuation=np.ones_like(pulses) if fluctuation is None else fluctuation[box],
            chances=chances[box],
            patch=(labels[box] == label) & (pulses > 0),
            around=(labels[box] == 0) & (pulses > 0),
        )


def _bodies(window: _Window, gap: int, surprise: float) -> Iterator[Mask]:
    """Outline the patch's brightest targets, then any fainter ones that stand clear of those."""
    from scipy import ndimage

    if not window.around.any():
        return
    ground, texture = _clutter(window)
    taken = np.zeros_like(window.patch)
    while (bright := _outline(window, ground)).any():
        near = ndimage.maximum_filter(bright, 2 * gap + 1)
        parts, count = ndimage.label(near, _TOUCHING)
        listed = False
        for part in (parts == number for number in range(1, count + 1)):
            body = part & bright
            if (part & taken).any() or window.chances[body].max() <= _LIKELY:
                continue
            if _stands_out(window, body, ground, texture) > surprise:
                listed = True
                yield body
        if not listed:
            return
        taken |= ndimage.maximum_filter(near, 3)
        window = replace(window, patch=window.patch & ~bright)


def _clutter(window: _Window) -> tuple[float, float]:
    """The brightness around the patch, and its squared relative spread beyond the pulse noise."""
    means, noise = window.means[window.around], 1 / window.pulses[window.around]
    ground = float(np.maximum(means, 0).mean())
    if ground == 0:
        return 1e-6 * float(np.abs(window.means).max()), 0.0
    excess = float(np.mean((means / ground - 1) ** 2) - noise.mean()) / (1 + float(noise.mean()))
    return ground, max(excess, 0) + 1 / math.sqrt(means.size)  # with its own error


def _outline(window: _Window, ground: float) -> Mask:
    """The cells that are nearer, in decibels, to the patch's brightest target than to `ground`.

    A well-measured cell decides for itself, and one with few pulses follows its neighbours.
    """
    from scipy import ndimage

    means, pulses, patch = window.means, window.pulses, window.patch
    level = float(np.max(means * pulses / (pulses + 1), initial=0, where=patch))
    body = np.zeros_like(patch)
    for _round in range(2):
        if level <= _LEAST_CONTRAST * ground:
            return np.zeros_like(patch)
        ratio = np.maximum(means / (math.sqrt(level) * math.sqrt(ground)), 1e-3)
        # The cube root of a mean of exponential returns is nearly normal (Wilson and Hilferty).
        score = 3 * np.sqrt(pulses) * (np.cbrt(ratio) - 1) + 1 / np.sqrt(9 * np.maximum(pulses, 1))
        verdicts = np.clip(np.where(patch, score, np.minimum(score, 0)), -1, 1)
        votes = 9 * ndimage.uniform_filter(verdicts, 3, mode="constant") - verdicts
        body = patch & (score + _NEIGHBOUR * votes > 0)
        level = float(means[body].mean()) if body.any() else 0.0
    return body


def _stands_out(window: _Window, body: Mask, ground: float, texture: float) -> float:
    """The log-likelihood ratio of `body` having its own brightness, to its being clutter."""
    looks = 1 / (texture + (1 + texture) / window.pulses[body])
    ratio = float(window.means[body].mean()) / ground
    return float(looks.sum()) * (ratio - 1 - math.log(ratio)) if ratio > _LEAST_CONTRAST else 0.0


def _describe(window: _Window, body: Mask) -> Detection:
    from scipy import ndimage

    # A cell that got no pulse between measured ones is part of the target, and wrong by 100%.
    closed = ndimage.minimum_filter(ndimage.maximum_filter(np.pad(body, 1), 3), 3, mode="constant")
    rows, columns = np.nonzero(body | (closed[1:-1, 1:-1] & (window.pulses == 0)))
    means = window.means[body]
    power = np.square(means / np.abs(means).max())
    squared = np.average(window.fluctuation[body] / window.pulses[body], weights=power)
    measured = means.size / rows.size
    return Detection(
        row=window.top + float(rows.mean()),
        column=window.left + float(columns.mean()),
        top=window.top + int(rows.min()),
        left=window.left + int(columns.min()),
        rows=int(np.ptp(rows)) + 1,
        columns=int(np.ptp(columns)) + 1,
        cells=rows.size,
        brightness=float(np.average(means, weights=np.minimum(window.pulses[body], _AMPLE_PULSES))),
        confidence=float(window.chances[body].max()),
        relative_error=math.sqrt(measured * squared + 1 - measured),
    )

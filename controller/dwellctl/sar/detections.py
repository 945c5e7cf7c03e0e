"""Targets, as connected patches of the probability map."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from dwell_api.model import Mask
from dwellctl.policies.base import Echoes, Grid

_LIKELY = 0.5
_Window = tuple[slice, slice]


@dataclass(frozen=True, kw_only=True)
class Detection:
    """One detected target. Positions and sizes are in cells, from 0 at the top left.

    Attributes:
        row: The row of its centre.
        column: The column of its centre.
        top: The first row of its bounding box.
        left: The first column of its bounding box.
        rows: The height of its bounding box.
        columns: The width of its bounding box.
        cells: How many cells it covers.
        brightness: The mean of its observed cells, in the image's unit.
        confidence: The highest target probability among its cells.
        relative_error: The root mean square standard error of its cells, over their root mean
            square brightness.
    """

    row: float
    column: float
    top: int
    left: int
    rows: int
    columns: int
    cells: int
    brightness: float
    confidence: float
    relative_error: float


def detect(probability: Grid, echoes: Echoes, template: Grid) -> list[Detection]:
    """Return the targets, the most confident first.

    Args:
        probability: Each cell's chance of lying on a target.
        echoes: The returns so far, on the same grid.
        template: A target's look.
    """
    found = []
    for window, patch in _patches(probability, template):
        rows, columns = np.nonzero(patch)
        brightness, error = _measure(echoes, window, patch)
        top, left = int(window[0].start), int(window[1].start)
        found.append(
            Detection(
                row=top + float(rows.mean()),
                column=left + float(columns.mean()),
                top=top,
                left=left,
                rows=patch.shape[0],
                columns=patch.shape[1],
                cells=rows.size,
                brightness=brightness,
                confidence=float(probability[window][patch].max()),
                relative_error=error,
            )
        )
    return sorted(found, key=lambda target: (-target.confidence, -target.brightness))


def measured_to(probability: Grid, echoes: Echoes, template: Grid, error: float) -> bool:
    """Return whether there are detections, and each has a relative error of at most `error`."""
    any_found = False
    for window, patch in _patches(probability, template):
        if _measure(echoes, window, patch)[1] > error:
            return False
        any_found = True
    return any_found


def _patches(probability: Grid, template: Grid) -> Iterator[tuple[_Window, Mask]]:
    """Yield each target's bounding box, and its cells within that box."""
    from scipy import ndimage

    labels, _ = ndimage.label(probability > _LIKELY, np.ones((3, 3), bool))
    fewest = np.count_nonzero(template) / 10
    for label, window in enumerate(ndimage.find_objects(labels), 1):
        patch = labels[window] == label
        if np.count_nonzero(patch) >= fewest:
            yield window, patch


def _measure(echoes: Echoes, window: _Window, patch: Mask) -> tuple[float, float]:
    """Return a patch's brightness and relative error. An unobserved cell is wrong by 100%."""
    pulses = echoes.pulses[window][patch]
    seen = pulses > 0
    means = echoes.sums[window][patch][seen] / pulses[seen]
    if not means.any():
        return 0.0, 1.0
    power = np.square(means / np.abs(means).max())
    squared = seen.mean() * np.sum(power / pulses[seen]) / power.sum() + (~seen).mean()
    return float(means.mean()), float(np.sqrt(squared))

"""What is added to each target that a detector finds."""

from dataclasses import replace

import numpy as np

from dwell_api.model import Axis, Mask
from dwellctl.detectors.detection import Detection


def annotated(target: Detection, axes: tuple[Axis, ...], clipped: Mask | None) -> Detection:
    """`target` with its place on the sensor's axes, and an error of 100% if it was clipped."""
    box = np.s_[target.top : target.top + target.rows, target.left : target.left + target.columns]
    row_axis, column_axis = (None, None, *axes)[-2:]
    saturated = clipped is not None and bool(clipped[box].any())
    return replace(
        target,
        row_position=_position(row_axis, target.row),
        column_position=_position(column_axis, target.column),
        clipped=saturated,
        relative_error=max(target.relative_error, float(saturated)),
    )


def _position(axis: Axis | None, cell: float) -> float | None:
    if axis is None:
        return None
    low = min(max(int(cell), 0), len(axis.values) - 1)
    here, there = axis.values[low], axis.values[min(low + 1, len(axis.values) - 1)]
    # Where an axis wraps, as azimuth does from 359 to 0, there is nothing between two cells.
    before = axis.values[max(low - 1, 0)]
    if (there - here) * (here - before) < 0:
        return float(there if cell - low > 0.5 else here)
    return float(here + (cell - low) * (there - here))

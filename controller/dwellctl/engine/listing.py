"""What is added to each target that a detector finds."""

from dataclasses import replace
from typing import Any

import numpy as np

from dwell_api.model import Mask
from dwellctl.detectors.detection import Detection
from dwellctl.geometry.geometry import Geometry


def annotated(target: Detection, geometry: Geometry, clipped: Mask | None) -> Detection:
    """`target` with its place on the sensor's axes, and an error of 100% if it was clipped."""
    box = np.s_[target.top : target.top + target.rows, target.left : target.left + target.columns]
    centre = target.row, target.column
    row_position, column_position = geometry.positions(centre)
    places: dict[str, Any] = geometry.places(centre)
    saturated = clipped is not None and bool(clipped[box].any())
    return replace(
        target,
        row_position=row_position,
        column_position=column_position,
        clipped=saturated,
        relative_error=max(target.relative_error, float(saturated)),
        **places,
    )

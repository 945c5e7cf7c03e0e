"""What is added to each target that a detector finds."""

from dataclasses import replace
from typing import Any

from dwell_api.model import Mask
from dwellctl.detectors.detection import Detection
from dwellctl.geometry.geometry import Geometry


def annotated(target: Detection, geometry: Geometry, clipped: Mask | None) -> Detection:
    """`target` with its place on the sensor's axes, and an error of 100% if it was clipped."""
    centre = [0.0] * len(geometry.shape)
    centre[geometry.plan_axes[0]], centre[geometry.plan_axes[1]] = target.row, target.column
    row_position, column_position = geometry.in_plan(geometry.positions(centre))
    # Of more than two axes, only the detector knew the whole place.
    places: dict[str, Any] = geometry.places(centre) if len(centre) == 2 else {}
    saturated = clipped is not None and bool(clipped[box_of(target, geometry)].any())
    return replace(
        target,
        row_position=row_position,
        column_position=column_position,
        clipped=saturated,
        relative_error=max(target.relative_error, float(saturated)),
        **places,
    )


def box_of(target: Detection, geometry: Geometry) -> tuple[slice, ...]:
    """The cells of a target's rows and columns, whole along any other axis."""
    box, (rows, columns) = [slice(None)] * len(geometry.shape), geometry.plan_axes
    box[rows] = slice(target.top, target.top + target.rows)
    box[columns] = slice(target.left, target.left + target.columns)
    return tuple(box)

"""What the plan view and the range-Doppler maps show, of a run or of a watch."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from dwell_api.model import Axis, Site
from dwellctl.detectors.detection import Detection
from dwellctl.geometry.geometry import Geometry
from dwellctl.geometry.scale import Scale
from dwellctl.report.rasters import Allowance, Array, Layer
from dwellctl.tracking.frame import Track

#: The table's headings, each with its field and its form. A column that says nothing is left out.
_COLUMNS = {
    "Range (m)": ("range_m", "{:,.0f}"),
    "Bearing (°)": ("bearing_deg", "{:.1f}"),
    "Azimuth (°)": ("azimuth_deg", "{:z.1f}"),
    "Elevation (°)": ("elevation_deg", "{:z.1f}"),
    "Range rate (m/s)": ("velocity_mps", "{:+z.1f}"),
    "Speed (m/s)": ("speed_mps", "{:.1f}"),
    "Course (°)": ("course_deg", "{:.0f}"),
    "SNR (dB)": ("snr_db", "{:z.1f}"),
    "Latitude": ("latitude_deg", "{:z.5f}"),
    "Longitude": ("longitude_deg", "{:z.5f}"),
}
#: A beam with a detection gets this many times the room of another.
_LISTED_WEIGHT = 8


def to_plan(grid: Array, geometry: Geometry, reduce: Any = np.fmax.reduce) -> Array:
    """A grid as rows and columns: its peak over any further axes."""
    others = tuple(axis for axis in range(grid.ndim) if axis not in geometry.plan_axes)
    return reduce(grid, axis=others) if grid.ndim > 2 else np.atleast_2d(grid)


def plan_axes(axes: Sequence[Axis], geometry: Geometry) -> tuple[Axis, ...]:
    """Those of a sensor's axes that a plan has."""
    return geometry.in_plan(axes) if len(axes) > 2 else tuple(axes)


def db_limits(grid: Array) -> list[int]:
    """A scale from the quiet cells up to the peak, over 20 to 50 dB."""
    if not (powers := grid[grid > 0]).size:
        return [-40, 0]
    low, high = 10 * np.log10([np.quantile(powers[:: powers.size // 10**5 | 1], 0.2), powers.max()])
    return [math.floor(low), math.ceil(np.clip(high, low + 20, low + 50))]


def ruler(axis: Axis) -> dict[str, Any]:
    """An axis, for the page's script."""
    return {"name": axis.name[:40], "unit": axis.unit[:20], "values": axis.values}


def polar(axes: Sequence[Axis], site: Site | None) -> dict[str, Any] | None:
    """Where the cells on a plan's two axes lie; None unless they are range and azimuth."""
    places = {
        place[0]: np.multiply(axis.values, place[1])
        for axis in axes
        if (place := Scale(axis).place)
    }
    if places.keys() != {"range_m", "azimuth_deg"} or not places["range_m"].max() > 0:
        return None
    return {
        "ranges": places["range_m"].tolist(),
        "azimuths": places["azimuth_deg"].tolist(),
        "rangeDown": next(iter(places)) == "range_m",
        "heading": site and site.heading_deg,
    }


def mark(target: Detection | Track) -> list[float] | None:
    """A target's range and azimuth, to six digits."""
    if target.range_m is None or target.azimuth_deg is None:
        return None
    return [float(f"{target.range_m:.6g}"), round(target.azimuth_deg, 3)]


def table(targets: Sequence[Detection | Track], ids: Sequence[int]) -> dict[str, Any]:
    """The headings, and the rows by id, of the table beside the plan."""
    columns = dict(_COLUMNS)
    if any(each.bearing_deg is not None for each in targets):
        del columns["Azimuth (°)"]
    if any(each.range_m is None for each in targets):
        columns = {"Row": ("row", "{:.1f}"), "Column": ("column", "{:.1f}")} | columns
    elif all((each.range_m or 0) < 100 for each in targets):
        columns["Range (m)"] = "range_m", "{:.2f}"
    texts = {
        heading: ["" if value is None else form.format(value) for value in values]
        for heading, (name, form) in columns.items()
        if set(values := [getattr(each, name, None) for each in targets]) - {None}
    }
    return {"headings": list(texts), "rows": list(zip(ids, *texts.values(), strict=True))}


def doppler_maps(
    image: Array, geometry: Geometry, axes: Sequence[Axis], found: Sequence[Detection], room: int
) -> dict[str, Any] | None:
    """Each beam's range x velocity grid in `room` characters, and each detection's cell in them."""
    if image.ndim < 3 or geometry.doppler_axis is None:
        return None
    pair = geometry.range_axis, geometry.doppler_axis
    beams, steered = (
        np.moveaxis(image, pair, (-2, -1)),
        [at for at in range(image.ndim) if at not in pair],
    )
    cells = [_cell(target, image, geometry, axes) for target in found]
    owners = [int(np.ravel_multi_index(tuple(at[steered]), beams.shape[:-2])) for at in cells]
    weights = np.ones(math.prod(beams.shape[:-2]))
    weights[owners] = _LISTED_WEIGHT
    allowance, shape = Allowance(room, weights.sum()), beams.shape[-2:]
    grids = [
        allowance.pack(
            {"image": Layer(beams[at].view, 127, peak=True)}, shape, weight=weight, most_cells=2**20
        )["image"]
        for at, weight in zip(np.ndindex(beams.shape[:-2]), weights, strict=True)
    ]
    return {
        "shape": shape,
        "axes": [ruler(axes[axis]) for axis in pair],
        "steered": [ruler(axes[axis]) | {"plan": axes[axis].kind == "azimuth"} for axis in steered],
        "limits": db_limits(image),
        "grids": grids,
        "beams": owners,
        "boxes": [[int(at[pair[0]]), int(at[pair[1]]), 1, 1] for at in cells],
    }


def _cell(target: Detection, image: Array, geometry: Geometry, axes: Sequence[Axis]) -> Array:
    """The cell nearest to a detection. On an axis in an unknown unit, it is the brightest."""
    known = dict(zip(geometry.plan_axes, (round(target.row), round(target.column)), strict=True))
    for index, axis in enumerate(axes):
        place = Scale(axis).place
        if index not in known and place and (value := getattr(target, place[0])) is not None:
            known[index] = int(np.abs(np.multiply(axis.values, place[1]) - value).argmin())
    spans = [[known[i] % n] if i in known else range(n) for i, n in enumerate(image.shape)]
    near = np.nan_to_num(image[np.ix_(*spans)])
    best = np.unravel_index(near.argmax(), near.shape)
    return np.array([span[at] for span, at in zip(spans, best, strict=True)])

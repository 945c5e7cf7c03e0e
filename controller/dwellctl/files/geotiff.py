"""Georeferencing to and from GeoTIFF tags."""

import io
import math
import warnings
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from dwell_api.model import Georeference

GDAL_METADATA_TAG = 42112
NO_DATA_TAG = 42113
ASCII_TAG = 34737
RPC_TAG = 50844
RPC_WARNING = (
    "its RPC georeferencing is not carried to the results: to keep it, warp the image first"
)
# For each numeric field of a Georeference, its tag and its `struct` type.
NUMERIC_TAGS = {
    "pixel_scale": (33550, "d"),
    "tiepoints": (33922, "d"),
    "transformation": (34264, "d"),
    "geo_keys": (34735, "H"),
    "geo_doubles": (34736, "d"),
}

#: GeoTIFF's keys: what the model's coordinates are, what a cell is, and their systems and unit.
_MODEL, _RASTER, _GEOGRAPHIC, _ANGLE_UNIT = 1024, 1025, 2048, 2054

Tag = tuple[int, str, int, Any, bool]


def tags_to_georeference(value_of: Callable[[int], Any]) -> Georeference | None:
    """Gather the tags, given a look-up that returns None for an absent one.

    Keys that do not fit 16 bits are no GeoTIFF's, and could not be written again.
    """
    fields: dict[str, Any] = {
        name: tuple(np.ravel(value).tolist())
        for name, (code, _) in NUMERIC_TAGS.items()
        if (value := value_of(code)) is not None
    }
    keys = fields.get("geo_keys", ())
    if not fields or not all(isinstance(key, int) and 0 <= key < 2**16 for key in keys):
        return None
    text = value_of(ASCII_TAG) or ""
    return Georeference(**fields, geo_ascii=text if isinstance(text, str) else "")


def georeference_to_tags(georeference: Georeference) -> list[Tag]:
    """Return the tags as tifffile's `extratags`."""
    tags: list[Tag] = [
        (code, kind, len(values), values, True)
        for name, (code, kind) in NUMERIC_TAGS.items()
        if (values := getattr(georeference, name))
    ]
    if georeference.geo_ascii:
        tags.append((ASCII_TAG, "s", 0, georeference.geo_ascii.encode(errors="replace"), True))
    return tags


def shift_georeference(georeference: Georeference, top: int, left: int) -> Georeference:
    """Return the georeference of the window whose first cell is (top, left)."""
    if not top and not left:
        return georeference
    points = np.reshape(georeference.tiepoints, (-1, 6)).astype(float)
    # Many programs assume that a lone tiepoint is at the first cell, so move its place. But GDAL
    # and the standard take a negative ScaleY opposite ways, and moving its cell suits both.
    if len(points) == 1 and georeference.pixel_scale and georeference.pixel_scale[1] > 0:
        points[0, 3] += left * georeference.pixel_scale[0]
        points[0, 4] -= top * georeference.pixel_scale[1]
    else:
        points[:, :2] -= left, top
    matrix = np.reshape(georeference.transformation, (-1, 4)).astype(float)
    matrix[:, 3] += left * matrix[:, 0] + top * matrix[:, 1]
    return replace(
        georeference,
        tiepoints=tuple(points.ravel().tolist()),
        transformation=tuple(matrix.ravel().tolist()),
    )


def fixes_cells(georeference: Georeference) -> bool:
    """Whether it puts every cell in a named system. Corner points alone don't."""
    scaled = len(georeference.tiepoints) == 6 and len(georeference.pixel_scale) >= 2
    affine = scaled or len(georeference.transformation) == 16
    return affine and _keys(georeference).get(_MODEL) in (1, 2)


def needs_gdal(georeference: Georeference) -> bool:
    """Whether it is in anything but degrees on WGS 84."""
    keys = _keys(georeference)
    return (keys.get(_MODEL), keys.get(_GEOGRAPHIC), keys.get(_ANGLE_UNIT, 9102)) != (2, 4326, 9102)


def cells_to_degrees(
    georeference: Georeference, cells: Sequence[tuple[float, float]]
) -> list[tuple[float, float] | None]:
    """The latitude and longitude on WGS 84 of each row and column, where that can be told."""
    if not fixes_cells(georeference):
        return [None] * len(cells)
    # Unless the file says that cells are points, it counts from the first one's corner.
    rows, columns = np.transpose(cells) + (0 if _keys(georeference).get(_RASTER) == 2 else 0.5)
    if len(georeference.transformation) == 16:
        matrix = np.reshape(georeference.transformation, (4, 4))
        x, y = matrix[:2, :2] @ [columns, rows] + matrix[:2, 3:]
    else:
        (column, row, _, x, y, _), scale = georeference.tiepoints, georeference.pixel_scale
        # GDAL, and so most maps, take a negative ScaleY for north up too.
        x, y = x + (columns - column) * scale[0], y - (rows - row) * abs(scale[1])
    if needs_gdal(georeference):
        x, y = _unprojected(georeference, x, y)
    return [
        (float(north), math.remainder(east, 360))
        if abs(north) <= 90 and math.isfinite(east)
        else None
        for east, north in zip(x, y, strict=True)
    ]


def _keys(georeference: Georeference) -> dict[int, int]:
    keys = georeference.geo_keys
    return {keys[at]: keys[at + 3] for at in range(4, len(keys) - 3, 4) if keys[at + 1] == 0}


def _unprojected(georeference: Georeference, x: Any, y: Any) -> Any:
    """Longitudes and latitudes, or NaN. GDAL reads the system from a TIFF of one cell."""
    import tifffile

    tiff, tags = io.BytesIO(), georeference_to_tags(georeference)
    tifffile.imwrite(tiff, np.zeros((1, 1), np.uint8), extratags=tags)
    try:
        from rasterio import MemoryFile, warp

        with (
            warnings.catch_warnings(action="ignore"),
            MemoryFile(tiff.getvalue()) as memory,
            memory.open(driver="GTiff") as image,
        ):
            return warp.transform(image.crs, "EPSG:4326", x, y)
    except Exception:  # No rasterio, or one of GDAL's errors, which have no public base.
        return np.full((2, len(x)), np.nan)

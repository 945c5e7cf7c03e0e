"""Where a target lies on WGS 84: from the radar's site, or from an image's georeference."""

import math
from collections.abc import Sequence
from dataclasses import replace
from importlib.util import find_spec
from typing import Any, TypeVar

from geographiclib.geodesic import Geodesic

from dwell_api.model import Description, Site
from dwellctl.files.geotiff import cells_to_degrees, fixes_cells, needs_gdal
from dwellctl.geometry.scale import Scale

#: A `Detection` or a `Track`.
Target = TypeVar("Target", bound=Any)
_EARTH = Geodesic.WGS84


def on_earth(target: Target, site: Site | None) -> Target:
    """`target` with the latitude, longitude and bearing that its places and `site` fix.

    A track's course comes counted from azimuth 0, and leaves counted from true north.
    """
    if site is None or target.azimuth_deg is None:
        return target
    bearing, turn = _compass(site.heading_deg + target.azimuth_deg), site.heading_deg
    places = {"bearing_deg": bearing}
    if target.range_m is not None:
        distance = _over_ground(site, bearing, target.range_m, target.elevation_deg)
        end = _EARTH.Direct(site.latitude_deg, site.longitude_deg, bearing, distance)
        places |= {"latitude_deg": end["lat2"], "longitude_deg": end["lon2"]}
        turn += end["azi2"] - bearing  # North at the target is not north at the site.
    if getattr(target, "course_deg", None) is not None:
        places["course_deg"] = _compass(target.course_deg + turn)
    return replace(target, **places)


def placed(targets: Sequence[Target], description: Description, site: Site | None) -> list[Target]:
    """A run's detections on the Earth. `site` stands in for the sensor's own."""
    site, reference = site or description.site, description.georeference
    if (site and _polar(description)) or not (targets and reference):
        return [on_earth(target, site) for target in targets]
    points = cells_to_degrees(reference, [(each.row, each.column) for each in targets])
    return [_at(target, point, site) for target, point in zip(targets, points, strict=True)]


def can_place(description: Description, site: Site | None) -> bool:
    """Whether this sensor's targets get a latitude and a longitude."""
    if (site or description.site) and _polar(description):
        return True
    fixed = description.georeference
    return bool(fixed and fixes_cells(fixed) and (not needs_gdal(fixed) or find_spec("rasterio")))


def on_places(description: Description, site: Site | None) -> list[str]:
    """A note, if a site or a georeference is given and yet fixes no target."""
    if not description.radar or can_place(description, site):
        return []
    if description.georeference and fixes_cells(description.georeference):
        why = "the image's map projection takes rasterio. Run 'pip install rasterio', and replay"
    elif site or description.site:
        why = "the site needs a range axis and an azimuth axis, in units such as m and deg"
    else:
        return []
    return [f"Targets get no latitude or longitude: {why}."]


def _polar(description: Description) -> bool:
    places = {scale.place[0] for scale in map(Scale, description.axes) if scale.place}
    return places >= {"range_m", "azimuth_deg"}


def _at(target: Target, point: tuple[float, float] | None, site: Site | None) -> Target:
    if point is None:
        return on_earth(target, site)
    line = site and _EARTH.Inverse(site.latitude_deg, site.longitude_deg, *point)
    bearing = _compass(line["azi1"]) if line else None
    return replace(target, latitude_deg=point[0], longitude_deg=point[1], bearing_deg=bearing)


def _over_ground(site: Site, bearing: float, slant: float, elevation: float | None) -> float:
    """The distance to the point under a straight ray's end. With no elevation, it is the range."""
    if elevation is None:
        return slant
    squared = _EARTH.f * (2 - _EARTH.f)
    latitude, bearing, elevation = map(math.radians, (site.latitude_deg, bearing, elevation))
    # Euler's radius of curvature, along the bearing.
    radius = _EARTH.a / math.sqrt(1 - squared * math.sin(latitude) ** 2)
    radius /= 1 + squared / (1 - squared) * (math.cos(latitude) * math.cos(bearing)) ** 2
    up = radius + site.height_m + slant * math.sin(elevation)
    return radius * math.atan2(slant * math.cos(elevation), up)


def _compass(degrees: float) -> float:
    return degrees % 360 % 360  # The first gives 360 for a tiny negative angle.

"""Places, against PROJ and GDAL."""

import sys
from dataclasses import replace

import numpy as np
import pytest
import rasterio
import rasterio.warp
import tifffile
from hypothesis import given
from hypothesis import strategies as st
from pyproj import Geod, Transformer

from dwell_api import Axis, Description, Georeference, Site
from dwellctl import Track
from dwellctl.files.geotiff import tags_to_georeference
from dwellctl.geometry import earth

GEOD = Geod(ellps="WGS84")
TRACK = Track(id=1, row=3.25, column=7.5, snr_db=9, probability=1)
SITES = st.builds(
    Site,
    latitude_deg=st.floats(-90, 90),
    longitude_deg=st.floats(-180, 180),
    height_m=st.floats(0, 5000),
    heading_deg=st.floats(-360, 360),
)


def apart(target, longitude, latitude):
    return GEOD.inv(target.longitude_deg, target.latitude_deg, longitude, latitude)[2]


@given(SITES, st.floats(0, 4e5), st.floats(-180, 360))
def test_a_range_is_a_geodesic(site, distance, azimuth):
    found = earth.on_earth(replace(TRACK, range_m=distance, azimuth_deg=azimuth), site)
    end = GEOD.fwd(site.longitude_deg, site.latitude_deg, site.heading_deg + azimuth, distance)
    assert apart(found, *end[:2]) < 0.001
    assert 0 <= found.bearing_deg < 360
    assert abs(found.longitude_deg) <= 180


@given(SITES, st.floats(0, 2e5), st.floats(0, 360), st.floats(-0.05, 1))
def test_a_slant_range_ends_over_its_place(site, slant, azimuth, rise):
    elevation = np.arcsin(rise * min(1, 12e3 / max(slant, 1)))  # Up to an airliner's height.
    target = replace(TRACK, range_m=slant, azimuth_deg=azimuth, elevation_deg=np.degrees(elevation))
    local = Transformer.from_pipeline(
        f"+proj=pipeline +step +inv +proj=topocentric +ellps=WGS84 +lat_0={site.latitude_deg:.12f} "
        f"+lon_0={site.longitude_deg:.12f} +h_0={site.height_m:.6f} +step +inv +proj=cart "
        "+ellps=WGS84"
    )
    bearing, flat = np.radians(site.heading_deg + azimuth), slant * np.cos(elevation)
    end = local.transform(flat * np.sin(bearing), flat * np.cos(bearing), slant * np.sin(elevation))
    assert apart(earth.on_earth(target, site), *end[:2]) < 1


def test_a_course_is_from_north_where_the_target_is():
    site = Site(latitude_deg=70, longitude_deg=20, heading_deg=60)
    outward = replace(TRACK, range_m=1e5, azimuth_deg=30, course_deg=30)
    here, later = (earth.on_earth(replace(outward, range_m=r), site) for r in (1e5, 1e5 + 10))
    way = GEOD.inv(here.longitude_deg, here.latitude_deg, later.longitude_deg, later.latitude_deg)
    assert here.course_deg == pytest.approx(way[0], abs=0.01)
    assert here.course_deg > 92


def geotiff(path, crs, transform, cells="Area"):
    shape = {"width": 9, "height": 9, "count": 1, "dtype": "uint8"}
    with rasterio.open(path, "w", crs=crs, transform=rasterio.Affine(*transform), **shape) as file:
        file.update_tags(AREA_OR_POINT=cells)
    with tifffile.TiffFile(path) as file:
        reference = tags_to_georeference(file.pages.first.tags.valueof)
    return Description(shape=(9, 9), georeference=reference)


@pytest.mark.parametrize("cells", ["Area", "Point"])
@pytest.mark.parametrize(
    ("crs", "transform"),
    [
        ("EPSG:4326", (0.001, 0, 179.995, 0, -0.001, -17)),
        ("EPSG:4326", (0.001, 0.0004, 8, 0.0003, -0.001, 50)),
        ("EPSG:32633", (30, 0, 5e5, 0, -30, 4.6e6)),
        ("+proj=laea +lat_0=60 +lon_0=-40 +datum=WGS84", (30, 5, 1e5, 5, -30, 2e5)),
    ],
)
def test_an_image_is_placed_as_gdal_places_it(tmp_path, crs, transform, cells):
    description = geotiff(tmp_path / "a.tif", crs, transform, cells)
    (found,) = earth.placed([TRACK], description, None)
    x, y = rasterio.transform.xy(rasterio.Affine(*transform), TRACK.row, TRACK.column)
    assert apart(found, *Transformer.from_crs(crs, 4326, always_xy=True).transform(x, y)) < 0.01
    assert abs(found.longitude_deg) <= 180
    assert earth.on_places(description, None) == []


def test_what_fixes_no_place_gives_none(tmp_path, monkeypatch):
    keys = (1, 1, 0, 2, 1024, 0, 1, 2, 2048, 0, 1, 4326)
    corners = Georeference(tiepoints=(0, 0, 0, 8, 50, 0, 9, 9, 0, 9, 49, 0), geo_keys=keys)
    assert earth.placed([TRACK], Description(shape=(9, 9), georeference=corners), None) == [TRACK]
    line = Description(shape=(2,), axes=(Axis("range", "m", [1, 2]),))
    assert "azimuth axis" in earth.on_places(line, Site(latitude_deg=0, longitude_deg=0))[0]
    utm = geotiff(tmp_path / "a.tif", "EPSG:32633", (30, 0, 5e5, 0, -30, 4.6e6))
    monkeypatch.setitem(sys.modules, "rasterio", None)
    assert earth.placed([TRACK], utm, None) == [TRACK]
    assert "pip install rasterio" in earth.on_places(utm, None)[0]

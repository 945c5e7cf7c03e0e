"""One listed target, whichever detector found it."""

from dataclasses import dataclass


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
        snr_db: From CFAR, its power over that of its surroundings, for one pulse or look.
        row_position: If the sensor has axes, where its centre lies on the rows' axis.
        column_position: The same on the columns' axis, which is a line's only one.
        clipped: Whether it saturated the receiver, so that its brightness is too low.
        range_m: Its range, if the sensor has a range axis in a known unit.
        azimuth_deg: Its azimuth, likewise, counted as the axis counts: from 0, or from -180.
        elevation_deg: Its elevation, likewise.
        velocity_mps: Its range rate, likewise. Positive is away.
        latitude_deg: Its latitude on WGS 84, if the site or the georeference fixes it.
        longitude_deg: Its longitude, likewise.
        bearing_deg: Its true bearing from the site, clockwise from north.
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
    snr_db: float | None = None
    row_position: float | None = None
    column_position: float | None = None
    clipped: bool = False
    range_m: float | None = None
    azimuth_deg: float | None = None
    elevation_deg: float | None = None
    velocity_mps: float | None = None
    latitude_deg: float | None = None
    longitude_deg: float | None = None
    bearing_deg: float | None = None

"""What a watch gives out."""

from dataclasses import dataclass


@dataclass(frozen=True, kw_only=True)
class Track:
    """One target, at the end of one frame. What the sensor's axes can't tell is None.

    Attributes:
        id: Its number, from 1. No other target of the watch ever has it.
        row: Its place on the grid, in cells, counted as a detection's is.
        column: The same.
        snr_db: Its power over that of its surroundings, for one look.
        probability: The chance that it is there.
        range_m: Its range.
        azimuth_deg: Its azimuth, counted as the axis counts.
        elevation_deg: Its elevation.
        velocity_mps: Its range rate. Positive is away.
        speed_mps: Its speed over the ground.
        course_deg: Which way it goes, clockwise from azimuth 0; with a site, from true north.
        latitude_deg: With a site, its latitude on WGS 84.
        longitude_deg: Its longitude, likewise.
        bearing_deg: Its true bearing from the site.
    """

    id: int
    row: float
    column: float
    snr_db: float
    probability: float
    range_m: float | None = None
    azimuth_deg: float | None = None
    elevation_deg: float | None = None
    velocity_mps: float | None = None
    speed_mps: float | None = None
    course_deg: float | None = None
    latitude_deg: float | None = None
    longitude_deg: float | None = None
    bearing_deg: float | None = None


@dataclass(frozen=True, kw_only=True)
class Frame:
    """One stage of a watch, and the tracks after it.

    Attributes:
        index: Its number, from 0.
        time_s: When it ended: on the sensor's clock if that gives times, else as `utc_s`.
        utc_s: The same moment in seconds since 1970 UTC. It rises from frame to frame.
        tracks: The targets that are held, by id.
        lost: Whether its returns never came, so that the tracks have only coasted.
        skipped: How many frames just before it a served controller did not send to this reader.
    """

    index: int
    time_s: float
    utc_s: float
    tracks: tuple[Track, ...]
    lost: bool = False
    skipped: int = 0

"""Detections and tracks as GeoJSON (RFC 7946). A target with no latitude is left out."""

import json
import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from itertools import pairwise
from pathlib import Path
from typing import Any

from dwellctl.detectors.detection import Detection
from dwellctl.files.atomic import atomic_file
from dwellctl.files.write import plain
from dwellctl.results.tracks import utc_text
from dwellctl.tracking.frame import Frame, Track

#: Memory holds at most so many points of a track, and none of one that is gone so many frames.
_MOST_POINTS, _GONE_FRAMES = 2000, 100

Feature = dict[str, Any]
Point = tuple[float, float]


def write_detections(path: Path, detections: Iterable[Detection]) -> None:
    """Write a point for each detection, with its fields."""
    points = ((_point(each), vars(each)) for each in detections)
    _write(path, (_feature("Point", point, facts) for point, facts in points if point))


def write_tracks(path: Path, frames: Iterable[Frame]) -> None:
    """Write a line for each track, with its last fields. A long one is several, end to end."""
    _write(path, _lines(frames))


@dataclass
class _Trail:
    start_s: float
    end_s: float
    frame: int
    last: Track
    points: list[Point] = field(default_factory=list)

    def feature(self) -> Feature:
        facts = {"start": utc_text(self.start_s), "end": utc_text(self.end_s), **vars(self.last)}
        if len(self.points) == 1:
            return _feature("Point", self.points[0], facts)
        parts = [[self.points[0]]]
        for (x0, y0), (x1, y1) in pairwise(self.points):
            if abs(x1 - x0) > 180:  # Section 3.1.9: a line is cut at the antimeridian.
                edge = math.copysign(180, x0)
                y = round(y0 + (y1 - y0) * (edge - x0) / (x1 + 2 * edge - x0 or 1), 7)
                parts[-1].append((edge, y))
                parts.append([(-edge, y)])
            parts[-1].append((x1, y1))
        if len(parts) == 1:
            return _feature("LineString", parts[0], facts)
        return _feature("MultiLineString", parts, facts)


def _lines(frames: Iterable[Frame]) -> Iterator[Feature]:
    trails: dict[int, _Trail] = {}
    for frame in frames:
        for track in frame.tracks:
            if (point := _point(track)) is None:
                continue
            if (trail := trails.get(track.id)) is None:
                trail = trails[track.id] = _Trail(frame.utc_s, frame.utc_s, frame.index, track)
            elif len(trail.points) == _MOST_POINTS:
                yield trail.feature()
                trail.start_s, trail.points = trail.end_s, trail.points[-1:]
            trail.end_s, trail.frame, trail.last = frame.utc_s, frame.index, track
            trail.points.append(point)
        gone = [key for key, trail in trails.items() if frame.index - trail.frame > _GONE_FRAMES]
        yield from (trails.pop(key).feature() for key in gone)
    yield from (trail.feature() for trail in trails.values())


def _point(target: Detection | Track) -> Point | None:
    """Longitude and latitude, to about a centimetre."""
    if target.latitude_deg is None or target.longitude_deg is None:
        return None
    return round(target.longitude_deg, 7), round(target.latitude_deg, 7)


def _feature(kind: str, coordinates: object, facts: dict[str, Any]) -> Feature:
    geometry = {"type": kind, "coordinates": coordinates}
    return {"type": "Feature", "geometry": geometry, "properties": plain(facts)}


def _write(path: Path, features: Iterator[Feature]) -> None:
    with atomic_file(path) as file:
        file.write(b'{"type": "FeatureCollection", "features": [')
        for count, feature in enumerate(features):
            file.write(f"{',' if count else ''}\n{json.dumps(feature, allow_nan=False)}".encode())
        file.write(b"\n]}\n")

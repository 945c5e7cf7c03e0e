"""tracks.csv, which may be read while it grows."""

from dataclasses import fields
from datetime import UTC, datetime
from pathlib import Path

from dwellctl.files.write import csv_line
from dwellctl.tracking.frame import Frame, Track

TRACKS_CSV, TRACKS_GEOJSON = "tracks.csv", "tracks.geojson"
_HEADER = csv_line(["time", "frame", "time_s", *(field.name for field in fields(Track))]).encode()


def utc_text(utc_s: float) -> str:
    """A moment in ISO 8601."""
    return f"{datetime.fromtimestamp(utc_s, UTC):%Y-%m-%dT%H:%M:%S.%f}Z"


class TrackTable:
    """A row for each track of each frame, in time order. Close it after use.

    Args:
        path: The file.
        stored: How many frames the watch has so far. What the file holds of them is kept, but for
            its last frame, which may be torn. With 0 it starts anew.

    Attributes:
        next_frame: The first frame that it still needs. It passes over earlier ones.
    """

    def __init__(self, path: Path, stored: int = 0) -> None:
        self.next_frame, self._size = _whole_part(path, stored)
        self._file = path.open("ab", buffering=0)
        self._file.truncate(self._size)
        if not self._size:
            self._append(_HEADER)

    def add(self, frame: Frame) -> None:
        """Write a frame's rows at once. After an `OSError`, the file is as it was."""
        if frame.index >= self.next_frame:
            when = utc_text(frame.utc_s), frame.index, frame.time_s
            rows = (csv_line([*when, *map(_short, vars(each).values())]) for each in frame.tracks)
            self._append("".join(rows).encode())
            self.next_frame = frame.index + 1

    def close(self) -> None:
        """Close the file."""
        self._file.close()

    def _append(self, data: bytes) -> None:
        try:
            written = 0
            while written < len(data):
                written += self._file.write(data[written:])
        except OSError:
            self._file.truncate(self._size)
            raise
        self._size += written


def _short(value: float | None) -> float | None:
    """Seven decimals of a degree are a centimetre."""
    return None if value is None else round(value, 7)


def _whole_part(path: Path, stored: int) -> tuple[int, int]:
    """The last of the stored frames that the file has begun, and where its rows start."""
    if not (stored and path.is_file()):
        return 0, 0
    with path.open("rb") as file:
        if file.readline() != _HEADER:
            return 0, 0
        frame, start, end = 0, len(_HEADER), len(_HEADER)
        for line in file:
            cells = line.split(b",")
            whole = len(cells) == _HEADER.count(b",") + 1 and b"\0" not in line
            if not (whole and cells[1].isdigit() and frame <= int(cells[1]) < stored):
                break
            if int(cells[1]) > frame:
                frame, start = int(cells[1]), end
            end += len(line)
    return frame, start

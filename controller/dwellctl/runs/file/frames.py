"""What a watch adds to its run file: each frame's time and tracks, and the totals so far.

Tracks are kept for good. A frame's orders and returns, and the row of a frame with no tracks, are
kept for a window of frames. zlib's own checksum guards each record.
"""

import json
import math
import sqlite3
import zlib
from collections.abc import Iterator
from dataclasses import asdict, dataclass
from typing import Any

from dwellctl.engine.watch.clock import Moment
from dwellctl.runs.summary import WatchSummary
from dwellctl.tracking.frame import Frame, Track

SCHEMA = """
CREATE TABLE frames (
    stage INTEGER PRIMARY KEY, time_s REAL NOT NULL, utc_s REAL NOT NULL, tracks BLOB
);
CREATE TABLE watch (totals BLOB NOT NULL);
"""
#: The window is 64 frames, which lets a resumed tracker find its tracks again; but on a large grid
#: as many as hold 2^24 cells, and at least 8.
_LONGEST_WINDOW, _WINDOW_CELLS, _SHORTEST_WINDOW = 64, 2**24, 8
PAGE = 256


@dataclass(frozen=True, kw_only=True)
class Totals:
    """All that must outlast the window, as of the last frame whose tracks are stored.

    Attributes:
        summary: The figures.
        warnings: What the user should act on.
        endless: Whether the sensor takes stage numbers past 256.
        exposure: The pulses on each beam, if the sensor caps them for a run.
    """

    summary: WatchSummary
    warnings: tuple[str, ...]
    endless: bool
    exposure: tuple[int, ...] = ()


def window_of(shape: tuple[int, ...]) -> int:
    """How many frames' returns a watch on this grid keeps."""
    return min(max(_WINDOW_CELLS // math.prod(shape), _SHORTEST_WINDOW), _LONGEST_WINDOW)


def read_totals(database: sqlite3.Connection) -> Totals:
    """The totals. Damage raises ValueError, TypeError or LookupError, here and below."""
    ((blob,),) = database.execute("SELECT totals FROM watch").fetchall()
    values = {name: _frozen(value) for name, value in _unpack(blob).items()}
    return Totals(summary=WatchSummary(**values.pop("summary")), **values)


def write_totals(database: sqlite3.Connection, totals: Totals) -> None:
    """Store the totals."""
    database.execute("REPLACE INTO watch (rowid, totals) VALUES (1, ?)", (_pack(asdict(totals)),))


def add_moment(database: sqlite3.Connection, stage: int, moment: Moment) -> None:
    """Store when a frame ended, along with its returns."""
    database.execute("INSERT INTO frames VALUES (?, ?, ?, NULL)", (stage, *moment))


def read_moment(database: sqlite3.Connection, stage: int) -> Moment:
    """When a frame of the window ended."""
    (row,) = database.execute("SELECT time_s, utc_s FROM frames WHERE stage = ?", (stage,))
    return Moment(*row)


def add_tracks(database: sqlite3.Connection, frame: Frame, window: int) -> None:
    """Store a frame's tracks, and drop what has left the window."""
    tracks = [
        {name: value for name, value in vars(track).items() if value is not None}
        for track in frame.tracks
    ]
    stage, record = frame.index + 1, _pack(vars(frame) | {"tracks": tracks})
    database.execute("UPDATE frames SET tracks = ? WHERE stage = ?", (record, stage))
    if (old := stage - window) > 0:
        for table in ("stages", "seals", "chunks"):
            database.execute(f"DELETE FROM {table} WHERE stage = ?", (old,))
        if not any(each.tracks for each in read_frames(database, old - 1, 1)):
            database.execute("DELETE FROM frames WHERE stage = ?", (old,))


def read_frames(database: sqlite3.Connection, first: int, most: int = PAGE) -> Iterator[Frame]:
    """The stored frames from index `first` on."""
    query = "SELECT tracks FROM frames WHERE stage > ? AND tracks NOT NULL ORDER BY stage LIMIT ?"
    for (blob,) in database.execute(query, (first, most)).fetchall():
        values = _unpack(blob)
        yield Frame(tracks=tuple(Track(**each) for each in values.pop("tracks")), **values)


def copy_latest(source: sqlite3.Connection, copy: sqlite3.Connection, frames: int) -> None:
    """Fill an empty run file with the tracks of the last `frames`, and the returns of a few."""
    last = read_totals(source).summary.frames
    for table in ("run", "watch", "frames", "stages", "seals", "chunks"):
        since = last - (frames if table == "frames" else min(frames, _SHORTEST_WINDOW))
        where = "" if table in ("run", "watch") else f"WHERE stage = 0 OR stage > {max(since, 0)}"
        for row in source.execute(f"SELECT * FROM {table} {where}"):
            copy.execute(f"INSERT INTO {table} VALUES ({', '.join('?' * len(row))})", tuple(row))


def _pack(values: dict[str, Any]) -> bytes:
    return zlib.compress(json.dumps(values, separators=(",", ":")).encode(), 1)


def _unpack(blob: bytes) -> dict[str, Any]:
    try:
        return dict(json.loads(zlib.decompress(blob)))
    except zlib.error:
        raise ValueError("a watch's record fails its checksum") from None


def _frozen(value: Any) -> Any:
    return tuple(value) if isinstance(value, list) else value

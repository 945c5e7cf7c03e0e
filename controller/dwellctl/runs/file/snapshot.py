"""Copying a run file, which may be in use, for a reader who may want less than all of it."""

import sqlite3
from dataclasses import replace

from dwellctl.runs.file import formats, frames, summaries
from dwellctl.runs.summary import RunState, Summary


def fill(copy: sqlite3.Connection, source: sqlite3.Connection, last_frames: int) -> None:
    """Fill an empty database: with all, or with only the `last_frames` of a watch."""
    copy.executescript("PRAGMA journal_mode = OFF; PRAGMA synchronous = OFF;")
    if last_frames:
        copy.executescript(formats.SCHEMA + frames.SCHEMA)
        frames.copy_latest(source, copy, last_frames)
    else:
        source.backup(copy)


def finish(copy: sqlite3.Connection, summary: Summary, newest_format: int, stopped: str) -> None:
    """Make it stand alone, in a format that its reader knows, and interrupted if `stopped`."""
    copy.execute("PRAGMA journal_mode = DELETE")
    if stopped:
        if copy.execute("PRAGMA user_version").fetchone()[0] < formats.FORMAT_VERSION:
            formats.upgrade(copy)
        summaries.update_run(copy, replace(summary, state=RunState.INTERRUPTED, message=stopped))
    if newest_format < formats.FORMAT_VERSION:
        formats.downgrade(copy, newest_format)

"""Telling a damaged run file from a short run. Damage raises ValueError."""

import json
import sqlite3
import zlib
from typing import Any

_OUTCOMES = ("answered", "split", "lost", "pending")


def seal(database: sqlite3.Connection, stage: int) -> None:
    """Record the checksum of a stage's row, or with 0 of the run's; or that it is gone."""
    database.execute("DELETE FROM seals WHERE stage = ?", (stage,))
    where = "stages WHERE stage = ?" if stage else "run WHERE 0 = ?"
    for row in database.execute(f"SELECT * FROM {where}", (stage,)).fetchall():
        database.execute("INSERT INTO seals VALUES (?, ?)", (stage, _checksum(row)))


def check_rows(database: sqlite3.Connection) -> None:
    """Check that no row is missing or changed. Before format 3, there are no checksums."""
    runs = database.execute("SELECT * FROM run").fetchall()
    stages = database.execute("SELECT * FROM stages ORDER BY stage").fetchall()
    (last,) = database.execute("SELECT max(stage) FROM chunks").fetchone()
    numbers = [row["stage"] for row in stages]
    # A watch drops its oldest stages.
    dropped = numbers[0] - 1 if runs and numbers and is_watch(runs[0]["settings"]) else 0
    in_order = numbers == list(range(dropped + 1, dropped + len(stages) + 1))
    sound = all(row["outcome"] in _OUTCOMES for row in stages)
    if not (len(runs) == 1 and in_order and sound and (last or 0) <= dropped + len(stages)):
        raise ValueError("a record is missing")
    if database.execute("PRAGMA user_version").fetchone()[0] >= 3:
        seals = [tuple(row) for row in database.execute("SELECT * FROM seals ORDER BY stage")]
        if seals != list(zip([0, *numbers], map(_checksum, runs + stages), strict=True)):
            raise ValueError("a record fails its checksum")


def is_watch(settings: str) -> bool:
    """Whether these stored settings are a watch's."""
    return "watch" in json.loads(settings)


def check_pages(database: sqlite3.Connection) -> None:
    """Have SQLite check its own structures, which reads the whole file."""
    if database.execute("PRAGMA integrity_check(1)").fetchone()[0] != "ok":
        raise ValueError("a page is spoilt")


def _checksum(row: Any) -> int:
    return zlib.crc32(json.dumps(tuple(row), default=repr).encode())

"""A run's summary, to and from the rows of its file."""

import json
import math
import sqlite3
from dataclasses import replace
from typing import Any

from dwellctl.runs.file import formats, frames
from dwellctl.runs.file.integrity import check_rows, seal
from dwellctl.runs.summary import PENDING, RunState, StageSummary, Summary


def read_summary(database: sqlite3.Connection) -> Summary:
    """The run as it is stored. Damage raises ValueError, TypeError or LookupError."""
    check_rows(database)
    stored = database.execute("SELECT * FROM run").fetchall()[0]
    row: Any = dict.fromkeys(formats.NEW_COLUMNS) | dict(stored)
    description, settings = json.loads(row["description"]), json.loads(row["settings"])
    limits, trusted = description["limits"], row["errors_trusted"]
    summary = Summary(
        run_id=row["run_id"],
        name=settings["name"],
        sensor=row["sensor"],
        state=RunState(row["state"]),
        message=row["message"],
        created=row["created"],
        policy=row["policy"] or settings["policy"],
        send=row["send"],
        shape=tuple(description["shape"]),
        radar=description["radar"],
        stages_planned=settings["stages"] + len(read_split_stages(database)),
        budget=row["budget"],
        stages=tuple(read_stages(database)),
        unobserved_fraction=row["unobserved_fraction"],
        stopped_early=bool(row["stopped_early"]),
        warnings=tuple(json.loads(row["warnings"])),
        errors_trusted=None if trusted is None else bool(trusted),
        notes=tuple(json.loads(row["notes"] or "[]")),
        pulse_rate_hz=limits["pulse_rate_hz"],
        sweep_s=_sweep_s(description["shape"], limits),
        seconds=settings["seconds"],
        units=description["units"],
    )
    if "watch" not in settings:
        return summary
    totals = frames.read_totals(database)
    planned = settings["watch"]["frames"] or 0
    return with_totals(replace(summary, stages=(), stages_planned=planned), totals)


def with_totals(summary: Summary, totals: frames.Totals) -> Summary:
    """A watch's summary. Its own row holds only the warnings of its last stop."""
    return replace(summary, watch=totals.summary, warnings=(*totals.warnings, *summary.warnings))


def read_stages(database: sqlite3.Connection) -> list[StageSummary]:
    """The finished stages, in order."""
    return [
        StageSummary(
            stage=row["stage"],
            asked=_number(row["asked"]),
            pulses=_number(row["spent"]),
            lost=row["outcome"] == "lost",
            decision_s=_number(row["decision_s"]),
            sensor_s=_number(row["sensor_s"]),
        )
        for row in database.execute(
            "SELECT * FROM stages WHERE outcome != 'pending' ORDER BY stage"
        )
    ]


def read_split_stages(database: sqlite3.Connection) -> list[int]:
    """The stages whose unfired part became one more stage."""
    return [row[0] for row in database.execute("SELECT stage FROM stages WHERE outcome = 'split'")]


def insert_run(
    database: sqlite3.Connection, summary: Summary, description: str, settings: str
) -> None:
    """Make the row of a new run. `description` and `settings` are stored records."""
    database.execute(
        "INSERT INTO run VALUES (?, ?, ?, ?, '', ?, ?, NULL, 0, ?, ?, ?, ?, NULL, ?)",
        (
            *(summary.run_id, summary.created, _text(summary.sensor), summary.state.value),
            *(summary.send, summary.budget, json.dumps(summary.warnings), description, settings),
            *(_text(summary.policy), json.dumps(summary.notes)),
        ),
    )
    seal(database, 0)


def update_run(database: sqlite3.Connection, summary: Summary) -> None:
    """Store the state, and the figures that would take a replay. A final state stays as it is."""
    warnings = [each for each in summary.warnings if PENDING in each or not summary.watch]
    database.execute(
        "UPDATE run SET state = ?, message = ?, unobserved_fraction = ?, stopped_early = ?,"
        " warnings = ?, errors_trusted = ?, notes = ?, policy = ?"
        " WHERE state NOT IN ('completed', 'cancelled')",
        (
            *(summary.state.value, _text(summary.message), summary.unobserved_fraction),
            *(summary.stopped_early, json.dumps(warnings)),
            *(summary.errors_trusted, json.dumps(summary.notes), _text(summary.policy)),
        ),
    )
    seal(database, 0)


def _sweep_s(shape: list[int], limits: dict[str, Any]) -> float:
    grid = [1, *shape][-len(limits["beam"]) :]
    beams = math.prod(-(-cells // side) for cells, side in zip(grid, limits["beam"], strict=True))
    return float((limits.get("beam_move_s") or 0) * beams * (beams > 1))


def _number(value: object) -> float:
    if not isinstance(value, int | float):
        raise TypeError("a stage's figure is not a number")
    return value


def _text(text: str) -> str:
    """Escape what UTF-8 can't hold, such as the stray bytes of a file's name."""
    return text.encode(errors="backslashreplace").decode()

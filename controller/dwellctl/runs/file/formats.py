"""The versions of the run file: the present schema, and the ways to and from format 1."""

import json
import math
import sqlite3
from dataclasses import fields
from typing import Any

from dwell_api.errors import InputError
from dwell_api.model import Allocation, Axis, Description, Georeference, Limits, Priors, Returns
from dwellctl.settings import Settings

FORMAT_VERSION = 2
APPLICATION_ID = int.from_bytes(b"DWEL")

SCHEMA = f"""
PRAGMA page_size = 16384;
PRAGMA journal_mode = OFF;
PRAGMA synchronous = OFF;
PRAGMA application_id = {APPLICATION_ID};
PRAGMA user_version = {FORMAT_VERSION};
CREATE TABLE run (
    run_id TEXT NOT NULL, created REAL NOT NULL, sensor TEXT NOT NULL,
    state TEXT NOT NULL, message TEXT NOT NULL, send TEXT NOT NULL, budget NUMERIC NOT NULL,
    unobserved_fraction REAL, stopped_early INTEGER NOT NULL, warnings TEXT NOT NULL,
    description TEXT NOT NULL, settings TEXT NOT NULL,
    policy TEXT, errors_trusted INTEGER, notes TEXT
);
CREATE TABLE stages (
    stage INTEGER PRIMARY KEY, outcome TEXT NOT NULL, instance TEXT NOT NULL,
    asked NUMERIC NOT NULL, spent NUMERIC, decision_s REAL NOT NULL, sensor_s REAL,
    allocation TEXT NOT NULL, returns TEXT
);
CREATE TABLE chunks (
    stage INTEGER NOT NULL, name TEXT NOT NULL, start INTEGER NOT NULL, cells INTEGER NOT NULL,
    dtype TEXT NOT NULL, crc32 INTEGER NOT NULL, mask BLOB, data BLOB NOT NULL,
    PRIMARY KEY (stage, name, start)
);
"""
#: The columns of `run` that format 1 lacks. They read as NULL there.
NEW_COLUMNS = {"policy": "TEXT", "errors_trusted": "INTEGER", "notes": "TEXT"}
_NEW_LIMITS = ("burst", "beam_move_s", "saturation")
_NEW_POLICIES = ("olfc-search", "alert-confirm")
_NEW_RETURNS = ("deviations", "correlations")
#: The last field that each record has in format 2. New fields go after these.
_FORMAT_2_ENDS = {
    Allocation: "pulse_interval_s",
    Axis: "values",
    Description: "axes",
    Georeference: "geo_ascii",
    Limits: "saturation",
    Priors: "sparsity",
    Returns: "correlations",
    Settings: "false_alarm",
}


def is_in_format_2(record: Any, name: str) -> bool:
    """Whether format 2 has this field of this kind of record."""
    names = [field.name for field in fields(record)]
    last = next(last for kind, last in _FORMAT_2_ENDS.items() if issubclass(record, kind))
    return names.index(name) <= names.index(last)


def upgrade(database: sqlite3.Connection) -> None:
    """Within a transaction, make a file of format 1 one of format 2. Nothing in it is rewritten."""
    present = {row[1] for row in database.execute("PRAGMA table_info(run)")}
    for name, kind in NEW_COLUMNS.items():
        if name not in present:
            database.execute(f"ALTER TABLE run ADD COLUMN {name} {kind}")
    database.execute(f"PRAGMA user_version = {FORMAT_VERSION}")


def downgrade(copy: sqlite3.Connection) -> None:
    """Cut a copy down to format 1, for a client that reads no other. Its image stays the same.

    A run that such a client could not replay is left whole, so that it asks for an upgrade.
    """
    if copy.execute("PRAGMA user_version").fetchone()[0] == 1:
        return
    policy, *texts = copy.execute("SELECT policy, description, settings FROM run").fetchone()
    description, settings = map(json.loads, texts)
    if policy in _NEW_POLICIES or settings["loss"] == "db":
        return
    description = _without(description, "axes")
    description["limits"] = _without(description["limits"], *_NEW_LIMITS)
    settings = _without(settings, "false_alarm") | {"policy": policy or settings["policy"]}
    copy.execute(
        "UPDATE run SET description = ?, settings = ?",
        (json.dumps(description), json.dumps(settings)),
    )
    answered = copy.execute("SELECT stage, returns FROM stages WHERE returns IS NOT NULL")
    for stage, text in answered.fetchall():
        returns = json.dumps(_without(json.loads(text), *_NEW_RETURNS))
        copy.execute("UPDATE stages SET returns = ? WHERE stage = ?", (returns, stage))
    for name in _NEW_RETURNS:
        copy.execute("DELETE FROM chunks WHERE name = ?", (f"returns.{name}",))
    copy.execute("PRAGMA user_version = 1")


def settings_as_they_ran(text: str) -> str:
    """Stored settings, with those that 0.1.0 took and that are now refused put as they acted."""
    settings = json.loads(text)
    if any(isinstance(settings[name], str) for name in ("template", "prior_map")):
        raise ValueError("its settings name a file")
    if settings["target_size"] is not None:
        settings["target_size"] = [math.ceil(side) for side in settings["target_size"]]
    if settings["schedule"] is not None and settings["policy"] not in ("olfc", "rollout"):
        from dwellctl.schedules.lookup import tables_from_json

        try:
            tables_from_json(str(settings["schedule"]))
        except InputError:
            settings["schedule"] = None
    return json.dumps(settings)


def _without(record: dict[str, Any], *names: str) -> dict[str, Any]:
    return {name: value for name, value in record.items() if name not in names}

"""The versions of the run file: the present schema, and the ways to and from the earlier ones."""

import json
import math
import sqlite3
from dataclasses import fields
from functools import cache
from typing import Any

from dwell_api.errors import InputError
from dwell_api.model import (
    Allocation,
    Axis,
    Description,
    Georeference,
    Limits,
    Priors,
    Returns,
    Site,
)
from dwellctl.runs.file.integrity import seal
from dwellctl.settings import Settings, Watching

FORMAT_VERSION = 3
APPLICATION_ID = int.from_bytes(b"DWEL")

#: The tables that format 2 lacks.
NEW_TABLES = {
    "seals": "stage INTEGER PRIMARY KEY, crc32 INTEGER NOT NULL",
    "orders": "stage INTEGER PRIMARY KEY, allocation TEXT NOT NULL",
}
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
""" + "".join(f"CREATE TABLE {name} ({columns});\n" for name, columns in NEW_TABLES.items())
#: The columns of `run` that format 1 lacks. They read as NULL there.
NEW_COLUMNS = {"policy": "TEXT", "errors_trusted": "INTEGER", "notes": "TEXT"}
#: The fields that hold a record.
NESTED = {
    "limits": Limits,
    "priors": Priors,
    "georeference": Georeference,
    "axes": Axis,
    "site": Site,
    "watch": Watching,
}
_POLICIES_OF_1 = ("olfc", "olfc-swerling", "rollout", "optimal", "ds", "st", "uniform", "auto")
_POLICIES_OF = {1: _POLICIES_OF_1, 2: (*_POLICIES_OF_1, "olfc-search", "alert-confirm")}
#: The last field that each record has in formats 1 and 2. New fields go after these.
_LAST_FIELDS: dict[type, tuple[str, str]] = {
    Allocation: ("pulse_interval_s", "pulse_interval_s"),
    Axis: ("values", "values"),
    Description: ("georeference", "axes"),
    Georeference: ("geo_ascii", "geo_ascii"),
    Limits: ("pulse_rate_hz", "saturation"),
    Priors: ("sparsity", "sparsity"),
    Returns: ("priors", "correlations"),
    Settings: ("schedule", "false_alarm"),
    Site: ("heading_deg", "heading_deg"),
    Watching: ("max_speed_mps", "max_speed_mps"),
}


@cache
def fields_in(version: int, record: Any) -> list[str]:
    """The fields that a kind of record has in format 1 or 2."""
    names = [field.name for field in fields(record)]
    last = next(last for kind, last in _LAST_FIELDS.items() if issubclass(record, kind))
    return names[: names.index(last[version - 1]) + 1]


def upgrade(database: sqlite3.Connection) -> None:
    """Within a transaction, bring an earlier format up to date. No record is rewritten."""
    present = {row[1] for row in database.execute("PRAGMA table_info(run)")}
    for name, kind in NEW_COLUMNS.items():
        if name not in present:
            database.execute(f"ALTER TABLE run ADD COLUMN {name} {kind}")
    for name, columns in NEW_TABLES.items():
        database.execute(f"CREATE TABLE {name} ({columns})")
    for (stage,) in [(0,), *database.execute("SELECT stage FROM stages")]:
        seal(database, stage)
    database.execute(f"PRAGMA user_version = {FORMAT_VERSION}")


def downgrade(copy: sqlite3.Connection, version: int) -> None:
    """Cut a copy down to format 1 or 2, for a client that reads no later. Its image stays the same.

    A run that such a client could not replay is left whole, so that it asks for an upgrade.
    """
    if copy.execute("PRAGMA user_version").fetchone()[0] <= version:
        return
    policy, *texts = copy.execute("SELECT policy, description, settings FROM run").fetchone()
    description, settings = map(json.loads, texts)
    overfired = copy.execute("SELECT 1 FROM stages WHERE outcome = 'lost' AND returns NOT NULL")
    known = {policy or "auto", settings["policy"]} <= set(_POLICIES_OF[version])
    known &= len(description["shape"]) <= 2 and "pulses_per_look" not in description
    known &= "watch" not in settings
    if overfired.fetchall() or not known or (version == 1 and settings["loss"] == "db"):
        return
    if version == 1:
        settings["policy"] = policy or settings["policy"]

    def cut(value: Any, kind: type, name: str) -> Any:
        """A record without its later fields. Their arrays go too."""
        if not isinstance(value, dict):
            return [cut(item, kind, name) for item in value] if isinstance(value, list) else value
        kept = fields_in(version, kind)
        for key in value.keys() - set(kept):
            copy.execute("DELETE FROM chunks WHERE name = ?", (f"{name}.{key}",))
        return {
            key: cut(item, NESTED[key], f"{name}.{key}") if key in NESTED else item
            for key, item in value.items()
            if key in kept
        }

    records = cut(description, Description, "description"), cut(settings, Settings, "settings")
    copy.execute("UPDATE run SET description = ?, settings = ?", [*map(json.dumps, records)])
    for name, kind in (("allocation", Allocation), ("returns", Returns)):
        rows = copy.execute(f"SELECT stage, {name} FROM stages WHERE {name} NOT NULL").fetchall()
        for stage, text in rows:
            text = json.dumps(cut(json.loads(text), kind, name))
            copy.execute(f"UPDATE stages SET {name} = ? WHERE stage = ?", (text, stage))
    copy.execute("DELETE FROM chunks WHERE stage < 0")
    for name in NEW_TABLES:
        copy.execute(f"DROP TABLE IF EXISTS {name}")
    copy.execute(f"PRAGMA user_version = {version}")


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

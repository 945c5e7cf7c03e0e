"""The ways between the run file's formats."""

import json
import shutil
import sqlite3
from contextlib import closing
from pathlib import Path

import numpy as np
import pytest

from dwell_api.model import Axis, Limits
from dwellctl.results.result import Result
from dwellctl.runs.file import formats
from dwellctl.runs.file.run_file import RunFile, StorageError
from dwellctl.runs.session import Session
from dwellctl.settings import Settings
from tests.runs.parts import FIELD, Radar, record

FORMAT_1 = Path(__file__).parent / "format_1" / "run.sqlite"
FORMAT_2 = Path(__file__).parent / "format_2" / "run.sqlite"


def query(path, statement):
    with closing(sqlite3.connect(path)) as database:
        return database.execute(statement).fetchall()


def contents(path):
    names = ("PRAGMA user_version", "SELECT * FROM run", "SELECT * FROM stages")
    return [query(path, each) for each in (*names, "SELECT * FROM chunks")]


def keys(path):
    """The names in each kind of record, and of the arrays."""
    description, settings = map(json.loads, *query(path, "SELECT description, settings FROM run"))
    stage = map(json.loads, *query(path, "SELECT allocation, returns FROM stages WHERE stage = 1"))
    return [set(each) for each in (description, description["limits"], settings, *stage)]


@pytest.fixture
def old(tmp_path):
    return Path(shutil.copy(FORMAT_1, tmp_path))


def test_format_1_is_upgraded_only_by_driving_it_and_keeps_its_records(old):
    before, image = contents(old), Result.load(old).image
    assert old.read_bytes() == FORMAT_1.read_bytes()
    RunFile.open(old, drive=True).close()
    version, (run,), *records = contents(old)
    assert (version, run, records) == ([(3,)], (*before[1][0], None, None, None), before[2:])
    np.testing.assert_array_equal(Result.load(old).image, image)


def test_an_upgrade_that_fails_half_way_leaves_format_1(old, monkeypatch):
    before = contents(old)
    monkeypatch.setitem(formats.NEW_COLUMNS, "notes", "no such (")
    with pytest.raises(StorageError):
        Session.resume(old)
    assert contents(old) == before
    monkeypatch.undo()
    Session.resume(old).close()


def test_a_copy_for_an_old_client_has_only_what_format_1_has_and_the_same_image(tmp_path):
    rows, columns = FIELD.values.shape
    radar = Radar(
        limits=Limits(burst=2, pulse_rate_hz=1e4, beam_move_s=1e-4, saturation=1e6),
        axes=(Axis("range", "m", range(rows)), Axis("azimuth", "deg", range(columns))),
    )
    new, copy = tmp_path / "new", tmp_path / "copy"
    record(new, Settings(policy="auto", stages=3, pulses=6, send="pulses"), radar)
    with RunFile.open(new) as file:
        assert file.returns(1).deviations is not None
        file.copy_to(copy, newest_format=1)
    assert (query(copy, "PRAGMA user_version"), keys(copy)) == ([(1,)], keys(FORMAT_1))
    assert not query(copy, "SELECT 1 FROM chunks WHERE name LIKE '%ations'")
    with RunFile.open(copy) as file:
        assert file.settings().policy == "olfc-swerling"
    for _ in range(2):  # As it is, and after it has been upgraded again.
        np.testing.assert_array_equal(Result.load(copy).image, Result.load(new).image)
        Session.resume(copy).close()


def test_a_copy_for_format_2_drops_what_leaves_the_image_the_same(tmp_path):
    rows, columns = FIELD.values.shape
    radar = Radar(axes=(Axis("y", "m", range(rows), "range"), Axis("x", "m", range(columns))))
    new, copy = tmp_path / "new", tmp_path / "copy"
    record(new, Settings(policy="auto", keep_sidelobes=True), radar)
    with RunFile.open(new) as file:
        assert file.description().axes[0].kind == "range"
        file.copy_to(copy, newest_format=2)
        in_memory = file.copy_in_memory(2, "")
    assert (query(copy, "PRAGMA user_version"), keys(copy)) == ([(2,)], keys(FORMAT_2))
    assert "kind" not in query(copy, "SELECT description FROM run")[0][0].replace("kinds", "")
    (tmp_path / "other").write_bytes(in_memory)
    assert contents(tmp_path / "other") == contents(copy)
    np.testing.assert_array_equal(Result.load(copy).image, Result.load(new).image)


def test_a_run_that_an_old_client_could_not_replay_is_left_whole(tmp_path):
    record(tmp_path / "new", Settings(policy=lambda state: np.ones_like(state.pulses)))
    with RunFile.open(tmp_path / "new") as file:
        file.copy_to(tmp_path / "copy", newest_format=2)
    assert contents(tmp_path / "copy") == contents(tmp_path / "new")

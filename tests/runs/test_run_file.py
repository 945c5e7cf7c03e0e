import dataclasses
import shutil
import sqlite3
import subprocess
import sys
from contextlib import closing

import numpy as np
import pytest
from hypothesis import given
from hypothesis.extra.numpy import array_shapes, arrays
from hypothesis.strategies import just, sampled_from

from dwell_api.errors import InputError
from dwell_api.model import Description, Georeference, Limits, Priors, Returns
from dwellctl.results.result import Result
from dwellctl.runs.file import records
from dwellctl.runs.file.run_file import RunBusyError, RunFile
from dwellctl.runs.session import Session
from dwellctl.settings import Settings
from tests.runs.parts import FIELD, SETTINGS, Radar, alter, record


def chunk_store():
    database = sqlite3.connect(":memory:")
    database.execute("CREATE TABLE chunks (stage, name, start, cells, dtype, crc32, mask, data)")
    return closing(database)


def through_storage(database, value):
    return records.load(database, 1, type(value), records.store(database, 1, "x", value))


def assert_same(first, second):
    if dataclasses.is_dataclass(first):
        for name, value in vars(first).items():
            assert_same(value, getattr(second, name))
    elif isinstance(first, np.ndarray):
        np.testing.assert_array_equal(first, second, strict=True)
    else:
        assert first == second


@given(
    sampled_from(["<f4", ">f4", "<f8", "<u4", "<i8", "?"]).flatmap(
        lambda dtype: (
            arrays(dtype, array_shapes(max_dims=2, max_side=40))
            | arrays(
                dtype, array_shapes(max_dims=2, max_side=40), fill=just(np.dtype(dtype).type())
            )
        )
    )
)
def test_arrays_come_back_bit_for_bit(array):
    with chunk_store() as database:
        back = through_storage(database, Returns(means=array.T)).means
    assert back.shape == array.T.shape
    assert back.tobytes() == array.T.astype(array.dtype.newbyteorder("=")).tobytes()


def test_a_large_array_is_split_and_its_zeros_take_little_room():
    means = np.zeros((1500, 1500), np.float32)
    means[::50, ::7] = 1.5
    means[-300:] = np.random.default_rng(0).random((300, 1500))
    with chunk_store() as database:
        assert_same(through_storage(database, Returns(means=means)).means, means)
        rows, size = database.execute("SELECT count(*), sum(length(data)) FROM chunks").fetchone()
    assert rows == 3
    assert size < means.nbytes / 4


def test_every_field_of_a_description_and_of_settings_is_kept():
    mask = FIELD.targets
    description = Description(
        shape=mask.shape,
        kinds=("dwell", "pulses"),
        signed=True,
        name="'; DROP TABLE run; -- \udcff",
        units="m²",
        limits=Limits(cell_pulses_per_run=9, forbidden=mask, beam=(2, 3), pulse_rate_hz=1e6),
        template=FIELD.template,
        no_data=~mask,
        priors=Priors(mean=0.1, variance=1 / 3, noise_variance=1e-40),
        georeference=Georeference(pixel_scale=(0.3, 0.3, 0.0), geo_keys=(1, 2), geo_ascii="UTM|"),
    )
    settings = Settings(
        seed=2**63 - 1, stages=np.int64(7), target_size=(3, 4), prior_map=mask / 2, schedule="{}"
    )
    for value in (description, settings):
        with chunk_store() as database:
            assert_same(through_storage(database, value), value)


def test_a_closed_run_is_one_file_and_reading_it_changes_nothing(tmp_path):
    path = tmp_path / "odd ?name#%20.sqlite"
    session = record(path)
    before = path.read_bytes()
    assert Result.load(path).summary == session.summary()
    assert list(tmp_path.iterdir()) == [path]
    assert path.read_bytes() == before


def test_only_one_driver_at_a_time(tmp_path):
    path, radar = tmp_path / "run.sqlite", Radar()
    elsewhere = (
        "import sys, dwellctl.runs.file.run_file as f; f.RunFile.open(sys.argv[1], drive=True)"
    )
    (tmp_path / "link").symlink_to(path)
    with Session.create(path, radar.description, SETTINGS):
        with pytest.raises(RunBusyError):
            Session.resume(tmp_path / "link")
        with pytest.raises(RunBusyError):
            Session.create(path, radar.description, SETTINGS, replace=True)
        other = subprocess.run([sys.executable, "-c", elsewhere, path], capture_output=True)
        assert b"another controller is driving" in other.stderr
    Session.resume(path).close()


def test_a_reader_in_mid_transaction_holds_no_driver_up(tmp_path):
    path, radar = tmp_path / "run.sqlite", Radar()
    with Session.create(path, radar.description, SETTINGS) as session:
        reader = sqlite3.connect(path, isolation_level=None)
        reader.execute("BEGIN")
        reader.execute("SELECT * FROM run").fetchall()
        while not session.done:
            session.tell(radar.acquire(session.ask()))
    reader.close()
    assert Result.load(path).summary == session.summary()


def test_a_snapshot_of_a_live_run_stands_alone_and_reads_as_interrupted(tmp_path):
    path, copy, radar = tmp_path / "run.sqlite", tmp_path / "copy" / "run.sqlite", Radar()
    with Session.create(path, radar.description, SETTINGS) as session:
        session.tell(radar.acquire(session.ask()))
        session.ask()
        with RunFile.open(path) as file:
            assert file.summary().state == "running"
            file.copy_to(copy)
    result = Result.load(copy)
    assert list(copy.parent.iterdir()) == [copy]
    assert (result.summary.state, len(result.summary.stages)) == ("interrupted", 1)
    assert "Stage 2 may have fired" in result.summary.warnings[-1]


def test_a_dead_runs_log_does_not_leak_into_the_run_that_replaces_it(tmp_path):
    path, radar = tmp_path / "run.sqlite", Radar()
    with Session.create(path, radar.description, SETTINGS) as session:
        session.tell(radar.acquire(session.ask()))
        subprocess.run(["cp", f"{path}-wal", tmp_path / "log"], check=True)
    shutil.move(tmp_path / "log", f"{path}-wal")
    with Session.create(path, radar.description, SETTINGS, "second", replace=True):
        pass
    summary = Result.load(path).summary
    assert (summary.run_id, summary.stages) == ("second", ())


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda path: path.unlink(), "does not exist"),
        (lambda path: path.write_bytes(b""), "not a dwellctl run file"),
        (lambda path: path.write_text("some notes " * 99), "not a dwellctl run file"),
        (lambda path: alter(path, "PRAGMA application_id = 7"), "not a dwellctl run file"),
        (lambda path: alter(path, "PRAGMA user_version = 4"), "format 4.*upgrade dwellctl"),
        (lambda path: path.write_bytes(path.read_bytes()[:70_000]), "damaged"),
        (lambda path: alter(path, "DELETE FROM chunks WHERE stage = 2"), "damaged"),
        (lambda path: alter(path, "DELETE FROM stages WHERE stage = 2"), "damaged"),
        (lambda path: alter(path, "UPDATE run SET settings = '[]'"), "damaged"),
        (lambda path: alter(path, "UPDATE run SET budget = 9", sealed=False), "damaged.*checksum"),
        (
            lambda path: alter(path, "UPDATE run SET settings = json_set(settings, '$.frames', 9)"),
            "uses 'frames'.*upgrade dwellctl",
        ),
        (lambda path: alter(path, "UPDATE stages SET spent = 1"), "damaged.*total"),
        (lambda path: alter(path, "UPDATE stages SET spent = NULL"), "damaged.*not a number"),
        (
            lambda path: alter(path, "UPDATE chunks SET data = zeroblob(length(data))"),
            "damaged.*checksum",
        ),
    ],
)
def test_a_bad_file_is_refused_and_left_as_it_is(tmp_path, spoil, message):
    path = tmp_path / "run.sqlite"
    record(path)
    spoil(path)
    before = {each: each.read_bytes() for each in tmp_path.iterdir()}
    with pytest.raises(InputError, match=message):
        Result.load(path)
    assert {each: each.read_bytes() for each in tmp_path.iterdir()} == before
    with pytest.raises(InputError, match=message):
        Session.resume(path)

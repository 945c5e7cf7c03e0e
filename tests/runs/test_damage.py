"""A damaged or incomplete run file is refused, or gives the right image: never a wrong one."""

import shutil
import subprocess
from pathlib import Path

import numpy as np
import pytest

import dwellctl
from dwell_api.errors import InputError
from dwellctl.runs.session import Session
from tests.runs.parts import SETTINGS, Radar, record


@pytest.mark.parametrize(
    ("source", "size", "noise"),
    [("new", 4096, False), ("new", 512, False), ("new", 4096, True), ("format_2", 512, False)],
)
@pytest.mark.slow
def test_damage_to_any_block_is_refused_or_does_no_harm(tmp_path, source, size, noise):
    path, rng = tmp_path / "run.sqlite", np.random.default_rng(size)
    if source == "new":
        record(path)
    else:
        shutil.copy(Path(__file__).parent / source / "run.sqlite", path)
    whole, right, refused = path.read_bytes(), dwellctl.replay(path), 0
    for start in range(0, len(whole), size):
        spoilt = whole[:start] + (rng.bytes(size) if noise else bytes(size)) + whole[start + size :]
        if spoilt == whole:
            continue
        path.write_bytes(spoilt)
        try:
            result = dwellctl.replay(path)
        except InputError as error:
            assert "damaged" in str(error).removeprefix(str(path)), start
            refused += 1
        else:
            assert result.summary == right.summary, start
            np.testing.assert_array_equal(result.image, right.image)
    assert refused > 10


@pytest.mark.parametrize("checkpointed", [False, True])
def test_a_crashed_run_without_its_log_names_the_missing_file(tmp_path, checkpointed):
    path, copy, radar = tmp_path / "run.sqlite", tmp_path / "copy.sqlite", Radar()
    with Session.create(path, radar.description, SETTINGS) as session:
        session.tell(radar.acquire(session.ask()))
        if checkpointed:
            session.file.checkpoint()
        session.tell(radar.acquire(session.ask()))
        subprocess.run(["cp", path, copy], check=True)
    missing = r"copy\.sqlite-wal is missing"
    if checkpointed:
        assert "copy.sqlite-wal is missing" in dwellctl.replay(copy).summary.warnings[0]
    else:
        with pytest.raises(InputError, match=missing):
            dwellctl.replay(copy)
    with pytest.raises(InputError, match=missing):
        Session.resume(copy)
    Path(f"{copy}-wal").touch()
    assert len(dwellctl.replay(copy).summary.stages) == checkpointed

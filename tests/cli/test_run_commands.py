"""`run`, `resume` and `replay`, called in this process."""

import argparse
import csv
import json
import shutil
import socket
from dataclasses import fields

import numpy as np
import pytest
import scipy.io
import tifffile
import trustme

from dwell_api.errors import InputError
from dwell_api.model import Georeference
from dwell_api.transport import Tls
from dwellctl.cli import options
from dwellctl.cli.main import main
from dwellctl.settings import Settings
from tests.runs.parts import BUDGET, FIELD, Radar, alter, record, undisturbed
from tests.runs.test_session import gaussian

EVERY_FILE = {
    *("image.npy", "pulses.npy", "probability.npy", "standard_error.npy", "detections.csv"),
    *("image.png", "image.tif", "image.mat", "summary.json", "run.sqlite", "report.html"),
    *("despeckled.npy", "despeckled.png", "despeckled.tif"),
}


@pytest.fixture
def dwellctl(capsys, tmp_path, monkeypatch):
    """Run a command in an empty folder, and return its status, output and errors."""
    monkeypatch.chdir(tmp_path)

    def call(*words):
        try:
            status = main([str(word) for word in words])
        except SystemExit as stop:
            status = stop.code
        return status, *capsys.readouterr()

    return call


@pytest.fixture
def radar():
    radar = Radar()
    with radar.start() as server:
        radar.address = server.address
        yield radar


def contents(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir()}


def test_the_out_folder_holds_one_image_in_every_format(dwellctl, tmp_path):
    scene = FIELD.values.copy()
    scene[:3] = np.nan
    place = Georeference(pixel_scale=(2.0, 2.0, 0.0), tiepoints=(0, 0, 0, 5e5, 4e6, 0))
    with Radar(scene=scene, georeference=place).start() as server:
        status, printed, _ = dwellctl("run", "--sensor", server.address, "--out", "a/b", "--json")
    out, summary = tmp_path / "a/b", json.loads(printed)
    image, pulses = np.load(out / "image.npy"), np.load(out / "pulses.npy")
    assert (status, set(contents(out))) == (0, EVERY_FILE)
    assert summary == json.loads((out / "summary.json").read_text())
    assert summary["pulses_total"] == pulses.sum() == 3 * 53 * 64
    assert summary["unobserved_fraction"] == pytest.approx(np.mean(pulses[3:] == 0))
    assert all(stage["decision_s"] > 0 and stage["sensor_s"] > 0 for stage in summary["stages"])
    assert pulses.dtype.kind == "u"
    assert np.array_equal(np.isnan(image), np.isnan(scene))
    np.testing.assert_array_equal(scipy.io.loadmat(out / "image.mat")["image"], image)
    with tifffile.TiffFile(out / "image.tif") as tiff:
        np.testing.assert_array_equal(tiff.asarray(), image)
        assert tiff.pages[0].tags["ModelTiepointTag"].value == place.tiepoints
    best = next(csv.DictReader((out / "detections.csv").read_text("utf-8-sig").splitlines()))
    assert FIELD.targets[round(float(best["row"])), round(float(best["column"]))]


def test_a_sensor_that_is_no_radar_gets_effort_in_place_of_pulses(dwellctl, tmp_path):
    with gaussian().start() as server:
        assert dwellctl("run", "--sensor", server.address, "--pulses", 1, "--out", "out")[0] == 0
    assert np.load(tmp_path / "out/image.npy").shape == (500,)
    assert np.load(tmp_path / "out/effort.npy").sum() == pytest.approx(500)
    assert not {"pulses.npy", "detections.csv"} & set(contents(tmp_path / "out"))


@pytest.mark.parametrize("level", [0.0, 7.0])
def test_a_flat_scene_gives_a_sound_image(dwellctl, tmp_path, level):
    with Radar(scene=np.full((56, 64), level)).start() as server:
        assert dwellctl("run", "--sensor", server.address, "--out", "out")[0] == 0
    assert np.load(tmp_path / "out/image.npy").mean() == pytest.approx(level, rel=0.15)


def test_replay_rebuilds_the_same_files_and_verifies_the_decisions(dwellctl, radar, tmp_path):
    dwellctl("run", "--sensor", radar.address, "--out", "live")
    status, printed, _ = dwellctl("replay", "live/run.sqlite", "--out", "again", "--verify")
    live, again = contents(tmp_path / "live"), contents(tmp_path / "again")
    assert (status, set(again)) == (0, EVERY_FILE)
    assert "5 of 5 decisions match" in printed
    assert {name for name in live if live[name] != again[name]} <= {"run.sqlite"}

    alter(
        tmp_path / "live/run.sqlite", "UPDATE run SET settings = json_set(settings, '$.seed', 99)"
    )
    status, printed, errors = dwellctl("replay", "live", "--verify", "--json")
    assert (status, len(json.loads(printed)["differences"])) == (1, 5)
    assert "stage 1 differs: dither_seed" in errors


@pytest.mark.parametrize(
    ("change", "detail"),
    [
        (
            "DELETE FROM stages WHERE stage = 4; DELETE FROM chunks WHERE stage = 4",
            "the record ends before it",
        ),
        ("UPDATE run SET settings = json_set(settings, '$.stages', 3)", "would have ended"),
    ],
)
def test_verify_finds_a_record_of_the_wrong_length(dwellctl, tmp_path, change, detail):
    record(tmp_path / "run.sqlite")
    alter(tmp_path / "run.sqlite", *change.split("; "))
    status, printed, errors = dwellctl("replay", "run.sqlite", "--verify")
    assert status == 1 and "of 4 decisions match" in printed
    assert "stage 4 differs" in errors and detail in errors


def test_an_earlier_run_is_kept_unless_overwrite_is_given(dwellctl, radar, tmp_path):
    run = ("run", "--sensor", radar.address, "--out", "out")
    dwellctl(*run)
    (tmp_path / "out/notes.txt").write_text("mine")
    before, radar.fired = contents(tmp_path / "out"), []
    record(tmp_path / "other.sqlite", stages=1)
    for refused in (
        run,
        (*run, "--overwrite", "--pulses", 1e-9),
        ("replay", "other.sqlite", "--out", "out"),
        ("resume", "other.sqlite", "--sensor", radar.address, "--out", "out"),
    ):
        assert dwellctl(*refused)[0] == 1
        assert (contents(tmp_path / "out"), radar.fired) == (before, [])
    (tmp_path / "out/effort.npy").touch()
    assert dwellctl(*run, "--overwrite", "--policy", "uniform")[0] == 0
    after = contents(tmp_path / "out")
    assert after["image.npy"] != before["image.npy"]
    assert after["notes.txt"] == b"mine"
    assert "effort.npy" not in after


def test_a_run_that_the_sensor_refused_does_not_block_the_retry(dwellctl, radar):
    def refuse(allocation):
        if allocation.kind == "dwell":
            raise InputError("the filter is out of order")

    radar.check = refuse
    status, _, errors = dwellctl("run", "--sensor", radar.address, "--out", "out")
    assert (status, "out of order" in errors) == (1, True)
    assert dwellctl("run", "--sensor", radar.address, "--out", "out", "--send", "pulses")[0] == 0


def test_resume_carries_on_beside_the_run_file_or_in_another_folder(dwellctl, radar, tmp_path):
    record(tmp_path / "a/run.sqlite", stages=2)
    shutil.copy(tmp_path / "a/run.sqlite", tmp_path / "old.sqlite")
    assert dwellctl("resume", "a", "--sensor", radar.address)[0] == 0
    assert dwellctl("resume", "a/run.sqlite", "--sensor", radar.address, "--out", "b")[0] == 0
    assert radar.fired == [3, 4]
    for folder in (tmp_path / "a", tmp_path / "b"):
        assert set(contents(folder)) == EVERY_FILE
        assert np.array_equal(np.load(folder / "image.npy"), undisturbed().image())
    status, _, errors = dwellctl("resume", "old.sqlite", "--sensor", radar.address, "--out", "a")
    assert (status, radar.fired) == (1, [3, 4])
    assert "holds more of this run" in errors


def test_resume_refuses_another_sensor_and_changes_nothing(dwellctl, tmp_path):
    record(tmp_path / "a/run.sqlite", stages=2)
    before = contents(tmp_path / "a")
    with Radar(scene=FIELD.values[:50]).start() as server:
        status, _, errors = dwellctl("resume", "a", "--sensor", server.address)
    assert (status, contents(tmp_path / "a")) == (1, before)
    assert "its grid is 50 x 64" in errors


def test_a_failed_run_yields_its_image_so_far_and_says_how_to_carry_on(dwellctl, radar, tmp_path):
    radar.tricks[3] = lambda *_: 1 / 0
    status, printed, errors = dwellctl("run", "--sensor", radar.address, "--out", "o ut", "--json")
    assert (status, json.loads(printed)["state"]) == (1, "failed")
    assert set(contents(tmp_path / "o ut")) == EVERY_FILE
    assert errors.endswith(f"dwellctl resume 'o ut/run.sqlite' --sensor {radar.address}\n")


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        (["--template", "missing.png"], "missing.png"),
        (["--template", "large.npy"], "template"),
        (["--template", "zero.npy"], "zero"),
        (["--schedule", "large.npy"], "not text"),
        (["--pulses", "0.0001"], "budget"),
        (["--pulses", "nan"], "pulses is nan"),
        (["--seconds", "1"], "pulse rate"),
        (["--stages", "0"], "stages is 0"),
        (["--policy", "best"], "choose one of"),
        (["--target-size", "big"], "ROWSxCOLS"),
        (["--patience", "-1"], "not a time"),
        (["--sensor", "radar"], "HOST:PORT"),
        (["--tls-ca", "missing.pem"], "missing.pem"),
        (["--out", "zero.npy/below"], "not a folder"),
    ],
)
def test_a_mistake_is_one_line_and_leaves_nothing(dwellctl, radar, tmp_path, flags, message):
    np.save(tmp_path / "large.npy", np.ones((99, 99)))
    np.save(tmp_path / "zero.npy", np.zeros((3, 3)))
    status, printed, errors = dwellctl("run", "--sensor", radar.address, "--out", "out", *flags)
    assert status != 0
    assert (printed, errors.count("\n"), radar.fired) == ("", 1, [])
    assert message in errors
    assert not (tmp_path / "out").exists()


@pytest.mark.parametrize(("listening", "message"), [(False, "refused"), (True, "does not answer")])
@pytest.mark.slow
def test_an_unreachable_sensor_is_one_line(dwellctl, tmp_path, listening, message):
    with socket.socket() as ours:
        ours.bind(("127.0.0.1", 0))
        if listening:
            ours.listen()
        address = f"127.0.0.1:{ours.getsockname()[1]}"
        status, _, errors = dwellctl("run", "--sensor", address, "--out", "out")
    assert (status, errors.count("\n"), list(tmp_path.iterdir())) == (1, 1, [])
    assert address in errors
    assert message in errors


@pytest.mark.slow
def test_mutual_tls_admits_only_a_certificate(dwellctl):
    authority = trustme.CA()
    authority.cert_pem.write_to_path("ca.pem")
    authority.issue_cert("127.0.0.1").private_key_and_cert_chain_pem.write_to_path("both.pem")
    with (radar := Radar()).start(tls=Tls(cert="both.pem", key="both.pem", ca="ca.pem")) as server:
        run = ("run", "--sensor", server.address, "--out", "out", "--tls-ca", "ca.pem", "--json")
        status, _, errors = dwellctl(*run)
        assert (status, radar.fired) == (1, [])
        assert "certificates" in errors
        _, printed, _ = dwellctl(*run, "--tls-cert", "both.pem", "--tls-key", "both.pem")
    assert json.loads(printed)["pulses_total"] == BUDGET


def test_resume_does_not_make_a_results_folder_of_wherever_a_run_file_lies(
    dwellctl, radar, tmp_path
):
    record(tmp_path / "kept.sqlite", stages=1)
    status, _, errors = dwellctl("resume", "kept.sqlite", "--sensor", radar.address)
    assert (status, radar.fired, set(contents(tmp_path))) == (1, [], {"kept.sqlite"})
    assert "--out" in errors


def test_every_setting_has_a_flag():
    options.add_settings(parser := argparse.ArgumentParser())
    names = {field.name for field in fields(Settings)} - {"watch"}  # That is `dwellctl track`.
    assert set(vars(parser.parse_args([]))) == names
    settings = options.settings_from(parser.parse_args(["--target-size", "4x6", "--nu", "0.5"]))
    assert (settings.target_size, settings.nu, settings.stages) == ((4, 6), 0.5, Settings.stages)

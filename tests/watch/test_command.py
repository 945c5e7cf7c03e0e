"""`dwellctl track` and `resume`, as processes."""

import csv
import json
import signal
import socket
import subprocess
import sys
from dataclasses import replace
from itertools import islice

import pytest

import dwellctl
from dwellctl.cli.main import main
from dwellctl.cli.track_board import figures
from dwellctl.links.link import Link, SensorClient
from tests.watch.harbour import Harbour, eventually
from tests.watch.test_track import stored


def rows(out):
    with (out / "tracks.csv").open(newline="") as file:
        return list(csv.DictReader(file))


def test_the_command_writes_the_tracks_and_feeds_them(tmp_path, capsys):
    with Harbour().start() as server, socket.socket(type=socket.SOCK_DGRAM) as listener:
        listener.bind(("127.0.0.1", 0))
        listener.settimeout(30)
        words = ["track", "--sensor", server.address, "--frames", "15", "--max-speed", "10"]
        words += ["--site", "-33.9,151", "--asterix", f"127.0.0.1:{listener.getsockname()[1]}"]
        assert main([*words, "--out", str(tmp_path), "--json"]) == 0
        assert listener.recv(9999)[0] == 62
    said = capsys.readouterr()
    assert json.loads(said.out) == json.loads((tmp_path / "summary.json").read_text())
    assert json.loads(said.out)["watch"]["frames"] == 15
    assert "at least once every 4 frames" in said.err and "range, m" in said.err
    points = [(frame.index, each.id) for frame in stored(tmp_path) for each in frame.tracks]
    assert [(int(row["frame"]), int(row["id"])) for row in rows(tmp_path)] == points != []
    assert len(json.loads((tmp_path / "tracks.geojson").read_text())["features"]) == 2
    assert main(["replay", str(tmp_path), "--out", str(again := tmp_path / "again")]) == 0
    assert rows(again) == rows(tmp_path) and (again / "report.html").exists()


@pytest.mark.slow
def test_a_watch_has_one_driver_and_its_table_only_its_own_rows(tmp_path, capsys):
    own, other = str(tmp_path / "own"), tmp_path / "other"
    with Harbour().start() as server:
        where = ["--sensor", server.address, "--out", str(other)]
        assert main(["track", *where, "--frames", "8", "--site", "10,10"]) == 0
        with dwellctl.track(server.address, frames=12, run_file=f"{own}/run.sqlite") as watch:
            list(islice(watch, 9))
            for words in (["resume", own, *where, "--overwrite"], ["replay", own, "--out", own]):
                assert main(words) == 1 and "another controller" in capsys.readouterr().err
        assert main(["resume", own, *where, "--overwrite"]) == 0
        assert {row["latitude_deg"] for row in rows(other)} == {""}
        assert main(["run", *where[:3], f"{own}.2", "--follow", own]) == 1
    assert "is a watch" in capsys.readouterr().err


def test_the_board_says_for_as_long_as_the_sensor_is_away():
    with Harbour().start() as server, dwellctl.track(server.address) as watch:
        frame = next(watch)
        eventually(lambda: watch.summary.frames == 2)
        assert "the radar fires" in figures(watch.summary, frame)
        away = replace(watch.summary, message="lost touch with the sensor")
    assert figures(away, frame) == "stalled at frame 2: lost touch with the sensor"


def test_abort_finds_a_watch_by_its_printed_id_in_a_later_lap():
    with Harbour().start() as server, Link(SensorClient(server.address)) as link:
        link.reserve("watch.2", 30)
        assert main(["abort", "--sensor", server.address, "--run", "watch"]) == 0
        assert link.reserve("watch.2", 30).halted


@pytest.mark.slow
def test_a_killed_watch_resumes_and_ctrl_c_ends_it_well(tmp_path):
    harbour, command = Harbour(frame_s=0.01), [sys.executable, "-m", "dwellctl"]
    with harbour.start() as server:
        where = ["--sensor", server.address, "--out", str(tmp_path)]
        with subprocess.Popen([*command, "track", *where, "--max-speed", "10"]) as process:
            try:
                eventually(lambda: len(harbour.fired) > 80)
            finally:
                process.kill()
        before, fired = rows(tmp_path), len(harbour.fired)
        with subprocess.Popen([*command, "resume", str(tmp_path), *where]) as process:
            try:
                eventually(lambda: len(harbour.fired) > fired + 20)
            finally:
                process.send_signal(signal.SIGINT)
    assert process.returncode == 0
    assert [stage for _, stage, _ in harbour.fired] == list(range(1, len(harbour.fired) + 1))
    after = rows(tmp_path)
    assert after[: len(before)] == before != [] and {row["id"] for row in after} == {"1", "2"}
    assert int(after[-1]["frame"]) == len(harbour.fired) - 1

"""Moving targets in the simulator, and the scores of a watch."""

import json
from dataclasses import replace

import numpy as np
import pytest

from dwell_api.errors import InputError
from dwellctl import Frame, Settings, Track
from sim_radar.cli.main import main
from sim_radar.scenes.search import load_scenario, read_scenario
from sim_radar.studies.track import TrackStudy, score, summarise

SMALL = """
[radar]
pulse_rate_hz = 64
range_resolution_m = 110
{radar}
[scan]
range_m = [4000, 8725]
range_bins = 64
azimuth_deg = [-15.5, 15.5]
beams = 32
{scan}
[[target]]
snr_db = 15
"""
SHIP = "range_m = 6000\nazimuth_deg = 0\nspeed_mps = 20\ncourse_deg = 90\nseconds = [2, 50]"


@pytest.fixture
def scenario(tmp_path):
    def write(target=SHIP, radar="", scan=""):
        (path := tmp_path / "own.toml").write_text(SMALL.format(radar=radar, scan=scan) + target)
        return path

    return write


def test_a_target_comes_moves_turns_and_goes(scenario):
    scene = load_scenario(scenario(scan="repeat_s = 100"))
    assert not scene.in_view(1) and not scene.in_view(50)
    keys = scene.in_view(142)[0]
    assert keys.range_m == pytest.approx(np.hypot(6000, 800))
    assert keys.azimuth_deg == pytest.approx(np.degrees(np.arctan(800 / 6000)))
    assert keys.velocity_mps == pytest.approx(20 * 800 / keys.range_m)
    assert np.unravel_index(scene.at(42).values.argmax(), (64, 32)) == (27, 23)
    turning = load_scenario(scenario(f"{SHIP}\nturn_deg_s = 10"))
    assert turning.in_view(20)[0].range_m == pytest.approx(6000 - 2 * 20 / np.radians(10), abs=1)


def test_paths_come_from_a_table_beside_the_scenario(scenario, tmp_path):
    rows = (
        "north_m,east_m,id,time_s\n7000,0,G-A,110\n5000,0,G-A,100\n6000,500,B,105\n6000,0,B,125\n"
    )
    (tmp_path / "paths.csv").write_text(rows)
    scene = load_scenario(scenario('file = "paths.csv"\nspread_db = 5'))
    first, second = scene.in_view(5).values()
    assert (first.range_m, first.velocity_mps) == pytest.approx((6000, 200))
    assert second.azimuth_deg > 4 and 10 < first.snr_db != second.snr_db < 20


@pytest.mark.parametrize(
    ("target", "table", "words"),
    [
        ("turn_deg_s = 3", "", "add speed_mps"),
        ("speed_mps = 3\nvelocity_mps = 2", "", "give speed_mps and course_deg"),
        ('file = "t.csv"\nspeed_mps = 3', "", "speed_mps: leave it out"),
        ('file = "none.csv"', "", "none.csv can't be read"),
        ('file = "t.csv"', "time_s,id,x,y\n0,1,2,3\n", "no column 'east_m'"),
        ('file = "t.csv"', "time_s,id,east_m,north_m\n0,1,far,3\n", "can't be read"),
        ('file = "t.csv"', "time_s,id,east_m,north_m\n0,1,3\n", "finite numbers"),
    ],
)
def test_mistakes_are_named(scenario, tmp_path, target, table, words):
    (tmp_path / "t.csv").write_text(table)
    with pytest.raises(InputError, match=words):
        load_scenario(scenario(target))


def test_the_score_counts_holding_changes_and_false_tracks(scenario):
    scene, frames = load_scenario(scenario()), []
    for time_s in range(2, 42):
        keys = scene.in_view(time_s)[0]
        on = Track(id=1 + (time_s > 30), row=0, column=0, snr_db=0, probability=1, speed_mps=23)
        on = replace(on, range_m=keys.range_m + 30, azimuth_deg=keys.azimuth_deg)
        tracks = (on, replace(on, id=9, range_m=4200)) if time_s >= 12 else ()
        frames.append(Frame(index=time_s, time_s=time_s, utc_s=time_s, tracks=tracks))
    figures = summarise(score(scene, frames)[None])
    assert (figures["held"], figures["false_per_run"], figures["changes_per_run"]) == ([0.75], 1, 1)
    assert figures["error_m"] + figures["error_mps"] == pytest.approx([30, 3])


@pytest.mark.parametrize("radar", ["", "doppler_pulses = 8\nfrequency_hz = 1.5e9"])
@pytest.mark.slow
def test_the_study_holds_a_ship(scenario, capsys, radar):
    path = scenario(SHIP.replace("course_deg = 90", "course_deg = 20"), radar)
    if radar:
        path.write_text(path.read_text().replace("pulse_rate_hz = 64", "pulse_rate_hz = 512"))
    flags = ["--frames", "45", "--trials", "1", "--workers", "1", "--policy", "auto", "--json"]
    assert main(["study", "track", str(path), *flags]) == 0
    figures = json.loads(capsys.readouterr().out)
    assert figures["policy"] == "olfc" and figures["held"][0] > 0.85
    assert figures["false_per_run"] == 0 and figures["error_m"][0] < 40


@pytest.mark.slow
def test_weak_traffic_is_held_with_few_false_tracks():
    study = TrackStudy(scenario=read_scenario("traffic"), runs=(Settings(pulses=2),))
    figures = summarise(study.run_trials(0, 3)[:, 0])
    assert figures["held"][1] > 0.75 and min(figures["held"][2:]) > 0.88
    assert figures["false_per_run"] <= 1


@pytest.mark.slow
def test_the_demo_draws_its_tracks(scenario, tmp_path, capsys):
    assert main(["demo", "--track", str(scenario()), "--out", str(tmp_path / "out"), "--json"]) == 0
    assert all(run["held"][0] > 0.85 for run in json.loads(capsys.readouterr().out)["runs"])
    for name in ("demo.png", "report.html", "olfc/run.sqlite"):
        assert (tmp_path / "out" / name).stat().st_size > 10_000

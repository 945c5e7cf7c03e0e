import json

import pytest

from dwellctl.detectors.detection import Detection
from sim_radar.cli.main import main
from sim_radar.scenes.search import load_scenario
from sim_radar.studies.search import match

SMALL = "target = [{snr_db = 25}, {snr_db = -10}]\n[scan]\nrange_bins = 64\nbeams = 32\n"


@pytest.fixture
def study(tmp_path, capsys):
    def study(*words, text=SMALL):
        (tmp_path / "small.toml").write_text(text)
        scenario = str(tmp_path / "small.toml")
        assert main(["study", "search", scenario, "--trials", "20", "--workers", "1", *words]) == 0
        return capsys.readouterr().out

    return study


def test_policies_are_compared_by_snr(study):
    figures = json.loads(study("--policy", "uniform,auto", "--pulses", "16", "--json"))
    uniform, auto = figures["policies"]
    assert auto["policy"] == "olfc-search"
    assert uniform["snr_db"] == [-10, 25]
    assert uniform["listed"] == auto["listed"] == [0, 1]
    assert auto["error_db"][1] < 0.6 * uniform["error_db"][1]


def test_the_table_holds_four_policies_unless_told(study):
    lines = study().splitlines()
    assert lines[0] == "small, 8 pulses a beam, 20 scans"
    assert [line.split() for line in lines[3:7]] == [
        [name, "0%", "100%"] for name in ("uniform", "alert-confirm", "olfc", "olfc-search")
    ]


def test_noise_alone_gives_the_false_alarm_rate(study):
    words = "--policy", "uniform", "--false-alarm", "1e-2", "--json"
    figures = json.loads(study(*words, text=SMALL.partition("\n")[2]))
    assert figures["false_per_cell"] == pytest.approx(1e-2, rel=0.25)


def test_a_target_listed_twice_is_one_false_detection():
    scene = load_scenario("benchmark")
    sizes = dict.fromkeys(("top", "left", "rows", "columns", "cells"), 1)
    figures = dict.fromkeys(("brightness", "confidence", "relative_error"), 1.0)
    found = Detection(row=scene.targets[2].row, column=scene.targets[2].column, **sizes, **figures)
    listed, false = match([found, found], scene)
    assert (listed.nonzero()[0].tolist(), false) == ([2], 1)

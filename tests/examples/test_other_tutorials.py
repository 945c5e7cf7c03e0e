"""Runs the imaging and tracking tutorials as they are written, but on a free loopback port."""

import csv
import shlex
import sys
from pathlib import Path

import pytest

from dwell_api.sensor import DEFAULT_ADDRESS
from dwellctl.cli.main import main
from sim_radar.processes import ServerProcess
from tests.examples.environments import ROOT, blocks


def test_image_a_scene(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    monkeypatch.syspath_prepend(tmp_path)
    (_, sensor), (_, program) = blocks("tutorials/image-a-scene.md")
    Path("my_imager.py").write_text(sensor, encoding="utf-8")
    exec(program, {})
    brightness, pulses = map(float, capsys.readouterr().out.split())
    assert brightness == pytest.approx(20, rel=0.05) and pulses > 100
    assert Path("picture/despeckled.png").exists()


@pytest.mark.slow
def test_track_targets(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    (_, serve), (_, command), (_, program) = blocks("tutorials/track-targets.md")
    with ServerProcess([sys.executable, ROOT / serve.split()[1], "127.0.0.1:0"]) as radar:
        assert main(shlex.split(command.replace(DEFAULT_ADDRESS, radar.address))[1:]) == 0
        exec(program.replace(DEFAULT_ADDRESS, radar.address), {})
    said = capsys.readouterr().out
    assert said.count("59: track") == 2 and said.endswith("()\n")
    with Path("harbour/tracks.csv").open(newline="", encoding="utf-8-sig") as file:
        last = [row for row in csv.DictReader(file) if row["frame"] == "59"]
    assert sorted(float(row["range_m"]) for row in last) == pytest.approx([1700, 2000], abs=200)

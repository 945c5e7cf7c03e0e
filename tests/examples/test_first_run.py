"""Runs the README's and the first tutorial's commands as written, but on a free loopback port."""

import csv
import shlex
from contextlib import ExitStack
from pathlib import Path

import pytest

from dwell_api.sensor import DEFAULT_ADDRESS
from dwellctl.cli.main import main as dwellctl
from sim_radar.cli.main import main as sim_radar
from sim_radar.processes import start_simulator
from tests.examples.environments import ROOT, blocks

PROGRAMS = {"dwellctl": dwellctl, "sim-radar": sim_radar}


@pytest.mark.parametrize(
    "page", ["../README.md", pytest.param("tutorials/first-run.md", marks=pytest.mark.slow)]
)
def test_the_page_leads_to_a_list_of_targets(page, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    address = ""
    with ExitStack() as servers:
        for language, code in blocks(page):
            if language == "python":
                capsys.readouterr()
                exec(code.replace(DEFAULT_ADDRESS, address), {})
                assert capsys.readouterr().out.count(" dB\n") >= 8
            for line in code.splitlines() if language == "sh" else ():
                program, *words = shlex.split(line, comments=True)
                if program in ("python", "pip"):  # Set-up, which is how these tests came to run.
                    assert words == ["install", "."] or (ROOT / words[0]).is_file()
                elif words[0] == "serve":
                    address = servers.enter_context(start_simulator(*words[1:])).address
                else:
                    words = [address if word == DEFAULT_ADDRESS else word for word in words]
                    assert PROGRAMS[program](words) == 0, line
    with Path("scan/detections.csv").open(encoding="utf-8-sig", newline="") as file:
        targets = list(csv.DictReader(file))
    assert len(targets) >= 8
    assert {"range_m", "azimuth_deg", "snr_db"} <= targets[0].keys()
    if "README" in page:
        assert Path("picture/image.png").is_file()
        assert len(Path("watch/tracks.csv").read_text(encoding="utf-8").splitlines()) > 50
    for demo in Path().glob("*-demo"):
        assert {"demo.png", "demo.json", "report.html"} <= {path.name for path in demo.iterdir()}

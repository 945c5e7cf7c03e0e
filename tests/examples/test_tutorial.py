"""Runs the tutorial's code and commands as they are written there, but on a free loopback port."""

import csv
import re
import runpy
import shlex
import shutil
import sys
import textwrap
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

import dwellctl
from dwell_api import Limits
from dwellctl.cli.main import main
from dwellctl.cli.main import main as dwellctl_command
from sim_radar.processes import ServerProcess
from sim_radar.sensors.recorded import RecordedRun
from tests.examples.environments import ROOT, blocks, run


def edited(source, snippet):
    """The sensor with a snippet in place of the line that it replaces."""
    line = r"super\(\)\.__init__" if "super()" in snippet else r"MyRadar\(\)\.serve"
    source, count = re.subn(
        rf"^( *){line}.*\n", lambda old: textwrap.indent(snippet, old[1]), source, flags=re.M
    )
    assert count == 1
    return source.replace("from dwell_api import ", "from dwell_api import Limits, Tls, ")


def targets(folder):
    with Path(folder, "detections.csv").open(encoding="utf-8-sig", newline="") as file:
        return {
            (float(row["range_m"]), float(row["azimuth_deg"])): float(row["relative_error"])
            for row in csv.DictReader(file)
        }


@pytest.mark.skipif(not shutil.which("openssl"), reason="the tutorial runs openssl")
@pytest.mark.slow
def test_connect_your_radar(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    _install, *steps = blocks("tutorials/connect-your-radar.md")
    source = steps[0][1]
    assert source == (ROOT / "examples" / "beam_sensor.py").read_text(encoding="utf-8")
    assert steps.pop(1) == ("sh", "python my_radar.py 127.0.0.1:50051\n")
    for language, code in steps:
        if language == "python":
            source = source if code == source else edited(source, code)
            local = source.replace("0.0.0.0:50051", "127.0.0.1:0")
            Path("my_radar.py").write_text(local, encoding="utf-8")
        elif code.startswith("openssl"):
            for line in code.splitlines():
                run(*line.split())
        else:
            with ServerProcess([sys.executable, "my_radar.py", "127.0.0.1:0"]) as sensor:
                for line in re.sub(r"\S+:50051", sensor.address, code).splitlines():
                    program, *words = shlex.split(line)
                    assert program == "dwellctl" and main(words) == 0, line

    adaptive, uniform = targets("first-scan"), targets("uniform-scan")
    assert adaptive.keys() == uniform.keys() == {(3000, 40), (9000, 270)}
    assert all(adaptive[place] < uniform[place] for place in uniform)
    first, even, limited = (
        np.load(f"{name}-scan/pulses.npy")[0] for name in ("first", "uniform", "limited")
    )
    assert first.sum() == 288 and np.all(even == 8) and np.all(first[[4, 27]] > 3 * 8)
    assert 1500 < limited.sum() < 2000 and not limited[9:12].any() and not np.any(limited % 4)


def test_the_imaging_example_keeps_to_its_budget_with_a_beam():
    radar = runpy.run_path(str(ROOT / "examples" / "python_sensor.py"))["MyRadar"]()
    radar.description = replace(radar.description, limits=Limits(beam=(96, 1)))
    fire, fired = radar.fire, []
    radar.fire = lambda cells, pulses: (fired.append(pulses), fire(cells, pulses))[1]
    with radar.start() as server:
        dwellctl.run(server.address, dwellctl.Settings(policy="uniform", pulses=3))
    assert sum(fired) == 3 * 128


@pytest.mark.slow
def test_a_teams_whole_round_works_as_the_how_to_has_it(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    example = shutil.copy(ROOT / "examples" / "beam_sensor.py", tmp_path)
    own, record, compare, follow = (code for _, code in blocks("how-to/integration-tests.md"))

    def commands(lines, sensor):
        with sensor.start() as server:
            for line in lines.replace("127.0.0.1:50051", server.address).splitlines():
                assert dwellctl_command(shlex.split(line)[1:]) == 0

    commands(record, runpy.run_path(example)["MyRadar"]())
    (tmp_path / "test_own.py").write_text(own, encoding="utf-8")
    (tmp_path / "test_recorded.py").write_text(compare, encoding="utf-8")
    command = [sys.executable, "-m", "pytest", "-q", "--basetemp", tmp_path / "scratch"]
    assert "4 passed in" in run(*command, env={}, cwd=tmp_path)
    commands(follow, RecordedRun("golden"))
    assert dwellctl.replay("again").image.tobytes() == dwellctl.replay("golden").image.tobytes()

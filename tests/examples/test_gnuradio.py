"""The GNU Radio example, served from the system's Python as its how-to says."""

import csv
import json
import re
import shlex
import subprocess
from pathlib import Path

import pytest

from dwellctl import Settings, run
from dwellctl.cli.main import main
from sim_radar.processes import ServerProcess
from tests.examples.environments import ISOLATED, ROOT, blocks, lacking, new_environment, pip

SYSTEM_PYTHON = Path("/usr/bin/python3")
TARGETS = [(210, -32), (450, 8), (600, 8), (795, 44)]


def has_gr_radar():
    probe = [SYSTEM_PYTHON, "-I", "-c", "from gnuradio import radar"]
    return SYSTEM_PYTHON.exists() and not subprocess.run(probe, capture_output=True).returncode


@pytest.mark.slow
def test_it_passes_check_sensor_and_a_run_lists_its_targets(tmp_path, monkeypatch, capsys):
    if not has_gr_radar():
        lacking("GNURADIO", "the GNU Radio example needs Debian's gnuradio and gr-radar")
    monkeypatch.chdir(tmp_path)
    python = new_environment(tmp_path / "venv", SYSTEM_PYTHON, "--system-site-packages")
    pip(python, "install", ROOT / "protos")
    script = ROOT / "examples" / "gnuradio" / "fmcw_radar.py"
    code = "".join(text for _, text in blocks("how-to/gnu-radio.md"))
    # GNU Radio keeps its preferences and FFT plans in the home folder.
    env = ISOLATED | {"HOME": str(tmp_path)}
    with ServerProcess([python, script, "127.0.0.1:0"], env=env) as sensor:
        for line in re.findall(r"^dwellctl (.*)", code, re.MULTILINE):
            assert main(shlex.split(line.replace("127.0.0.1:50051", sensor.address))) == 0, line
    assert " 0 warned, 0 failed" in capsys.readouterr().out
    assert sensor.process.returncode == 0
    assert json.loads(Path("scan/summary.json").read_bytes())["policy"] == "olfc-search"
    with Path("scan/detections.csv").open(encoding="utf-8-sig", newline="") as file:
        listed = [
            (float(row["range_m"]), float(row["azimuth_deg"])) for row in csv.DictReader(file)
        ]
    # The simulator seeds its phases from the clock, so one false alarm is allowed for.
    assert len(listed) <= len(TARGETS) + 1
    for range_m, azimuth in TARGETS:
        assert (pytest.approx(range_m, abs=7.5), pytest.approx(azimuth, abs=2)) in listed

    with ServerProcess([python, script, "127.0.0.1:0", "--doppler"], env=env) as sensor:
        movers = sorted(run(sensor.address, Settings(pulses=64)).detections, key=lambda t: t.row)
    assert [each.velocity_mps for each in movers] == pytest.approx([12, -7, 20], abs=0.25)

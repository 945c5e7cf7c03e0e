"""Runs the code in the docs as it is written there, but on a free loopback port."""

import re
import shlex
import subprocess
import sys
import textwrap
from pathlib import Path

import numpy as np
import trustme

from dwellctl.cli.main import main
from sim_radar.processes import ServerProcess

ROOT = Path(__file__).parents[2]


def blocks(page):
    text = (ROOT / "docs" / page).read_text()
    return re.findall(r"^```(\w+)\n(.*?)^```$", text, re.MULTILINE | re.DOTALL)


def edited(source, snippet):
    """The sensor with a snippet in place of the line that it replaces."""
    line = r"super\(\)\.__init__" if "super()" in snippet else r"MyRadar\(\)\.serve"
    source, count = re.subn(
        rf"^( *){line}.*\n", lambda old: textwrap.indent(snippet, old[1]), source, flags=re.M
    )
    assert count == 1
    return source.replace("from dwell_api import ", "from dwell_api import Limits, Tls, ")


def issue_certificates():
    authority = trustme.CA()
    authority.cert_pem.write_to_path("ca.pem")
    for name in ("radar", "me"):
        cert = authority.issue_cert("127.0.0.1")
        cert.cert_chain_pems[0].write_to_path(f"{name}.pem")
        cert.private_key_pem.write_to_path(f"{name}.key")


def test_connect_your_sensor(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    issue_certificates()
    steps = blocks("connect-your-sensor.md")
    source = steps[0][1]
    assert source == (ROOT / "examples" / "python_sensor.py").read_text()
    assert steps.pop(1) == ("sh", "python my_radar.py 127.0.0.1:50051\n")
    for language, code in steps:
        if language == "python":
            source = source if code == source else edited(source, code)
            Path("my_radar.py").write_text(source.replace("0.0.0.0:50051", "127.0.0.1:0"))
            continue
        with ServerProcess([sys.executable, "my_radar.py", "127.0.0.1:0"]) as sensor:
            for line in re.sub(r"\S+:50051", sensor.address, code).splitlines():
                program, *words = shlex.split(line)
                assert program == "dwellctl" and main(words) == 0, line

    target = np.s_[40:46, 70:80]
    adaptive, uniform = (np.load(f"{name}-image/image.npy") for name in ("first", "uniform"))
    assert np.mean((adaptive[target] - 20) ** 2) < np.mean((uniform[target] - 20) ** 2) / 10
    pulses = np.load("first-image/pulses.npy")
    assert pulses[30:56, 60:90].sum() > pulses.sum() / 2
    limited = np.load("limited-image/pulses.npy")
    assert limited.sum() == 40_000 and not limited[:, :16].any()


def test_the_fixtures_work_in_a_users_own_test_suite(tmp_path):
    (code,) = (code for language, code in blocks("testing.md") if language == "python")
    (tmp_path / "test_mine.py").write_text(code)
    command = [sys.executable, "-m", "pytest", "-q", "--basetemp", tmp_path / "scratch"]
    outcome = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, check=False)
    assert "2 passed in" in outcome.stdout, outcome.stdout + outcome.stderr

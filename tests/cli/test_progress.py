"""The progress bar, on a real terminal and off one."""

import os
import re
import subprocess
import sys
import time
from contextlib import suppress

import pytest

from dwellctl.cli.main import main
from tests.report.recordings import Scanner


@pytest.fixture
def on_terminal():
    """Start a module with a terminal for its errors. Return it, and both ends of the terminal."""
    pty = pytest.importorskip("pty")
    with os.fdopen((ends := pty.openpty())[0], "rb", buffering=0) as screen:

        def start(*words):
            command = [sys.executable, "-m", *map(str, words)]
            return subprocess.Popen(command, stdout=subprocess.PIPE, stderr=ends[1])

        def read():
            os.close(ends[1])
            shown = b""
            with suppress(OSError):  # Linux says EIO once the other end is closed.
                while chunk := screen.read(4096):
                    shown += chunk
            return shown.decode(errors="replace")

        yield start, ends[1], read


@pytest.mark.slow
def test_the_bar_moves_during_a_stage_and_json_stays_clean(on_terminal, tmp_path):
    start, _, read = on_terminal
    flags = ("--out", tmp_path, "--policy", "uniform", "--stages", 1, "--pulses", 10, "--json")
    with (
        Scanner(pulse_rate_hz=200).start() as radar,
        start("dwellctl", "run", "--sensor", radar.address, *flags) as run,
    ):
        shown, printed = read(), run.stdout.read()
    spent = re.findall(r"stage 1/1: +\d+%\|.*?\| (\d+)/360 pulses, 0:0\d left", shown)
    assert len(set(spent)) >= 2
    assert (run.returncode, printed[:1], b"\r" in printed) == (0, b"{", False)


@pytest.mark.slow
def test_a_stopped_terminal_does_not_stop_the_radar(on_terminal, tmp_path):
    termios, (start, terminal, read) = pytest.importorskip("termios"), on_terminal
    termios.tcflow(terminal, termios.TCOOFF)
    sensor, stages = Scanner(), []
    sensor.acquire = lambda order: stages.append(order.stage) or Scanner.acquire(sensor, order)
    with (
        sensor.start() as radar,
        start("dwellctl", "run", "--sensor", radar.address, "--out", tmp_path) as run,
    ):
        try:
            while len(stages) < 5 and run.poll() is None:
                time.sleep(0.05)
        finally:
            termios.tcflow(terminal, termios.TCOON)
        shown = read()
    assert (run.returncode, re.findall(r"stage (\d)/5: \d+ pulses", shown)) == (0, [*"12345"])


@pytest.mark.slow
def test_a_study_has_the_bar(on_terminal):
    start, _, read = on_terminal
    with start("sim_radar", "study", "gaussian", "--cells", 500, "--trials", 4, "--workers", 1):
        assert "/4 trials" in read()


@pytest.mark.parametrize(
    ("policy", "advice"),
    [("AUTO", "note: auto chose olfc-search"), ("olfc", "warning: olfc-search suits")],
)
def test_a_log_has_plain_lines_and_the_policys_advice_first(tmp_path, capsys, policy, advice):
    with Scanner().start() as radar:
        assert (
            main(["run", "--sensor", radar.address, "--out", str(tmp_path), "--policy", policy])
            == 0
        )
    log = capsys.readouterr().err
    assert (log.count(advice), "\r" in log, "%|" in log) == (1, False, False)
    assert log.index(advice) < log.index("stage 1/5")

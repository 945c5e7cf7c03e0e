"""Every command with the Unix-only calls taken away, in it and in each process that it starts.

That is a simulation: it finds a call that Windows lacks, not one that behaves otherwise there.
"""

import json
import os
import sqlite3
import subprocess
import sys
from contextlib import closing
from pathlib import PureWindowsPath

import numpy as np
import pytest

from dwell_api.system import sqlite_uri
from dwellctl.cli.main import COMMANDS

NO_UNIX = """
import asyncio, asyncio.unix_events, multiprocessing.resource_tracker as tracker
import os, signal, subprocess, sys

# The standard library has its own ways on Windows.
tracker._HAVE_SIGMASK = False
subprocess.Popen.kill = lambda process: process.send_signal(9)
for name in (
    "SIGHUP SIGCONT SIGSTOP SIGKILL SIGQUIT SIGUSR1 SIGUSR2 SIGALRM SIGPIPE SIGCHLD SIGWINCH "
    "SIG_BLOCK SIG_SETMASK pthread_sigmask pthread_kill alarm pause setitimer"
).split():
    delattr(signal, name)
for name in "pread pwrite sched_getaffinity killpg setsid getpgid fork fdatasync nice".split():
    delattr(os, name)
del asyncio.unix_events._UnixSelectorEventLoop.add_signal_handler

def refuse_shells(event, arguments):
    if event == "subprocess.Popen" and str(arguments[0]).endswith("sh"):
        raise FileNotFoundError(arguments[0])

sys.addaudithook(refuse_shells)
"""
SESSION = """
import json, signal, sys, urllib.request
import dwellctl
from dwellctl.cli.main import main
from sim_radar.processes import ServerProcess, start_controller, start_simulator

assert not hasattr(signal, "SIGHUP")
used = []

def command(*words):
    assert main(list(words)) == 0, words
    used.append(words[0])

with (
    start_simulator("--scene", "scene.npy", "--template", "look.npy") as radar,
    start_controller("--sensor", f"radar={radar.address}", "--data", "data") as controller,
):
    sensor, served = ("--sensor", radar.address), ("--controller", controller.address)
    command("check-sensor", radar.address)
    command("record", *sensor, "--looks", "2", "--out", "stack.npy")
    command("run", *sensor, "--out", "direct")
    command("resume", "direct", *sensor)
    command("replay", "direct", "--verify")
    command("report", "direct", "--out", "report.html")
    command("run", *served, "--sensor", "radar", "--out", "served")
    run_id = json.load(open("served/summary.json"))["run_id"]
    command("runs", *served)
    for name in ("watch", "pause", "cancel"):
        command(name, run_id, *served)
    command("fetch", run_id, *served, "--out", "fetched")
    command("abort", *sensor)
    assert dwellctl.run(radar.address).image.shape == (40, 48)
    with ServerProcess([sys.executable, "-m", "dwellctl", "view", "direct"]) as view:
        url = view.address if "//" in view.address else f"http://{view.address}/"
        assert urllib.request.build_opener(urllib.request.ProxyHandler({})).open(url).status == 200
for process in (radar, controller, view):
    assert process.process.returncode in (0, 143), process.log()
    assert "Traceback" not in process.log()
with start_simulator("--search") as beams:
    command("track", "--sensor", beams.address, "--frames", "3", "--out", "tracks")
command("template", "scene.npy", "--targets", "mask.npy", "--out", "cut.npy")
command("plan", "--sparsity", "0.01", "--snr", "10")
command(
    *("calibrate", "--sparsity", "0.01", "0.1", "--spread", "0.25", "--snr", "10", "--stages", "2"),
    *("--workers", "2", "--out", "schedule.json"),
)
json.dump([*used, "serve", "view"], open("used.json", "w"))
"""

pytestmark = pytest.mark.skipif(os.name == "nt", reason="here there is nothing to take away")


@pytest.fixture
def python(tmp_path):
    (tmp_path / "site").mkdir()
    (tmp_path / "site" / "sitecustomize.py").write_text(NO_UNIX)
    mask = np.zeros((40, 48), bool)
    mask[10:14, 20:26] = True
    for name, array in (("mask", mask), ("scene", 1.0 + 19 * mask), ("look", np.ones((4, 6)))):
        np.save(tmp_path / f"{name}.npy", array)
    path = os.pathsep.join(filter(None, [str(tmp_path / "site"), os.environ.get("PYTHONPATH")]))

    def run(*words):
        env = os.environ | {"PYTHONPATH": path}
        done = subprocess.run(
            [sys.executable, *words], cwd=tmp_path, env=env, capture_output=True, text=True
        )
        assert done.returncode == 0 and "Traceback" not in done.stderr, done.stderr
        return done.stdout

    return run


@pytest.mark.slow
def test_every_command_of_the_controller_runs(python, tmp_path):
    python("-c", SESSION)
    assert set(json.loads((tmp_path / "used.json").read_text())) == set(COMMANDS)


@pytest.mark.slow
def test_the_demo_and_the_studies_run(python, tmp_path):
    scene = ("--scene", "scene.npy", "--template", "look.npy", "--targets", "mask.npy")
    python("-m", "sim_radar", "demo", *scene, "--out", "demo")
    assert (tmp_path / "demo" / "demo.png").exists()
    study = ("study", "gaussian", "--trials", "400", "--workers", "2", "--json")
    assert json.loads(python("-m", "sim_radar", *study))["gain_db"] > 0


@pytest.mark.parametrize(
    ("path", "uri"),
    [
        (r"\\server\share\a b?.sqlite", "file:////server/share/a%20b%3F.sqlite"),
        (r"C:\runs\run.sqlite", "file:///C:/runs/run.sqlite"),
    ],
)
def test_a_unc_path_gives_sqlite_no_host(path, uri):
    assert sqlite_uri(PureWindowsPath(path)) == uri


def test_sqlite_opens_such_a_uri(tmp_path):
    sqlite3.connect(tmp_path / "a.sqlite").close()
    # With two slashes in front, the same name is a UNC path to Windows and this file to Unix.
    uri = sqlite_uri(PureWindowsPath(f"/{tmp_path}/a.sqlite"))
    with closing(sqlite3.connect(f"{uri}?mode=ro", uri=True)) as database:
        assert database.execute("PRAGMA user_version").fetchone() == (0,)

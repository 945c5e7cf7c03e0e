"""`sim-radar serve`, the process launcher and the fixtures."""

import argparse
import contextlib
import signal
import subprocess
import sys
import time

import numpy as np
import psutil
import pytest

import dwellctl
from dwell_api import DwellError, Georeference
from dwellctl.files.write import write_tiff
from dwellctl.links.link import SensorClient
from sim_radar import processes
from sim_radar.cli import serve
from sim_radar.cli.main import main
from sim_radar.testing import read_tally, record_looks, tank_field
from sim_radar.testing import start_simulator as start_simulator
from tests.dwell_api.bench import PATIENCE_S, calling, refusal, stage
from tests.examples.environments import ROOT


def build(*words):
    parser = argparse.ArgumentParser()
    serve.add_arguments(parser)
    return serve.build_sensor(parser.parse_args(map(str, words)))


def test_the_flags_reach_the_description(tmp_path):
    scene = np.ones((8, 12), np.float32)
    scene[0, 0] = np.nan
    place = Georeference(pixel_scale=(2.0, 2.0, 0.0), tiepoints=(0.0, 0.0, 0.0, 10.0, 20.0, 0.0))
    write_tiff(tmp_path / "scene.tif", scene, place)
    np.save(tmp_path / "forbidden.npy", np.eye(8, 12, dtype=bool))
    np.save(tmp_path / "template.npy", np.ones((2, 3)))
    flags = "--cell-pulses-per-stage 4 --cell-pulses-per-run 9 --pulses-per-stage 70 --beam 2x3"
    described = build(
        *("--scene", tmp_path / "scene.tif", "--template", tmp_path / "template.npy"),
        *("--forbidden", tmp_path / "forbidden.npy", *flags.split()),
        *("--pulse-rate", 1e3, "--takes", "pulses", "--receiver-noise", 1),
    ).description
    limits = described.limits
    assert (limits.cell_pulses_per_stage, limits.cell_pulses_per_run) == (4, 9)
    assert (limits.pulses_per_stage, limits.beam, limits.pulse_rate_hz) == (70, (2, 3), 1e3)
    assert np.array_equal(limits.forbidden, np.eye(8, 12))
    assert np.array_equal(described.no_data, np.isnan(scene))
    assert described.kinds == ("pulses",) and described.signed
    assert described.template.shape == (2, 3) and described.georeference == place


def test_with_no_flags_it_serves_the_tank_field():
    described = build().description
    assert described.shape == (450, 570) and described.kinds == ("dwell", "pulses")
    assert np.array_equal(described.template, tank_field().template)


@pytest.mark.parametrize("grid", ["3000", "50x60"])
def test_a_gaussian_run_estimates_the_targets(grid, tmp_path):
    truth = tmp_path / "truth.npy"
    sensor = build("--gaussian", grid, "--p0", 0.02, "--snr", 20, "--truth", truth)
    assert sensor.description.priors.noise_variance == pytest.approx(0.01)
    with sensor.start() as server:
        result = dwellctl.run(server.address, dwellctl.Settings(pulses=1))
    signal = np.load(truth)
    assert np.mean((result.image - signal)[signal != 0] ** 2) < 0.01 / 10


BAD_FILES = [
    ("--scene absent.png", "absent.png"),
    ("--scene small.npy --template large.npy", "larger than the scene"),
    ("--scene large.npy --template zero.npy", "all zero"),
    ("--scene small.npy --forbidden large.npy", "large.npy"),
    ("--scene small.npy --truth large.npy", "holds something else"),
    ("--scene small.npy --tally absent/tally", "absent/tally"),
    ("--scene small.npy --returns steady", "--background"),
    ("--search absent.toml", "absent.toml"),
    ("--looks small.npy", "looks x rows x columns"),
    ("--run-file small.npy", "not a dwellctl run file"),
]
BAD_FLAGS = [
    ("--scene small.npy --real-time", "--pulse-rate"),
    ("--scene small.npy --beam-move 1", "--pulse-rate"),
    ("--scene small.npy --fire-fraction 2", "from 0 to 1"),
    ("--scene small.npy --pulses-per-stage 0", "from 1"),
    ("--scene small.npy --seed -1", "seed"),
    ("--scene small.npy --takes pulses --listen nowhere", "HOST:PORT"),
    ("--returns speckle --correlation 0.5", "no I/Q"),
    ("--scale db", "add --scene"),
    ("--search --background 1", "goes with --scene"),
    ("--p0 0.1", "goes with --gaussian"),
    ("--gaussian 10 --beam 2x2", "goes with --scene or --search or --looks"),
    ("--gaussian 10 --p0 1", "between 0 and 1"),
]


@pytest.mark.parametrize(("flags", "cause"), [*BAD_FILES, *BAD_FLAGS])
def test_a_mistake_is_one_line(flags, cause, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("logging.basicConfig", lambda **_: None)
    for name, array in (
        ("small", np.ones((4, 4))),
        ("large", np.eye(9)),
        ("zero", np.zeros((2, 2))),
    ):
        np.save(name, array)
    status = main(["serve", "--listen", "127.0.0.1:0", *flags.split()])
    assert status == (2 if (flags, cause) in BAD_FLAGS else 1)
    out, error = capsys.readouterr()
    assert not out and error.count("\n") == 1 and cause in error


def test_any_policy_runs_on_one_recording(start_simulator, tmp_path):
    field = tank_field(shape=(96, 128), count=2)
    record_looks(tmp_path / "looks.npy", field.values, looks=40)
    radar = start_simulator("--looks", tmp_path / "looks.npy", "--takes", "pulses")
    uniform, olfc = (
        dwellctl.run(radar.address, dwellctl.Settings(policy=policy, template=field.template))
        for policy in ("uniform", "olfc")
    )
    looks = np.load(tmp_path / "looks.npy")
    np.testing.assert_allclose(uniform.image, looks[:3].mean(axis=0), rtol=1e-5)
    assert olfc.pulses.max() <= 40 and olfc.pulses.sum() == uniform.pulses.sum()
    errors = [np.mean((run.image - field.values)[field.targets] ** 2) for run in (uniform, olfc)]
    assert errors[1] < errors[0] / 3


def test_the_tally_outlives_a_kill_in_mid_stage(start_simulator, tmp_path):
    np.save(tmp_path / "scene.npy", np.ones((4, 6)))
    tally, slow = tmp_path / "tally", ("--pulse-rate", 0.01, "--real-time", "--takes", "pulses")
    radar = start_simulator("--scene", tmp_path / "scene.npy", "--tally", tally, *slow)
    with calling(radar.address) as caller:
        caller.reserve()
        call = caller.send(stage())
        while not read_tally(tally):
            assert not call.done()
            time.sleep(0.01)
        address = radar.address
        radar.restart()
        assert refusal(caller.read, call)[0] == "UNAVAILABLE"
    with calling(address) as again:
        again.reserve()
        again.instance = caller.instance
        assert refusal(again.acquire, stage())[0] == "NOT_FOUND"
    assert read_tally(tally) == [("run", 1, 24, False)]
    radar.process.send_signal(signal.SIGINT)
    assert radar.process.wait(PATIENCE_S) == 0 and "Traceback" not in radar.log()


def test_a_server_that_cannot_start_says_why():
    with pytest.raises(DwellError, match=r"did not start: .*absent\.png"):
        processes.start_simulator("--scene", "absent.png")


def test_a_server_dies_with_a_parent_that_is_killed():
    code = """
import sys
from dwellctl.links.link import SensorClient
from sim_radar.processes import ServerProcess
server = ServerProcess(["/bin/sh", "-c", "echo listening on nothing:1; exec sleep 600"])
print(server.pid, flush=True)
sys.stdin.read()
"""
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    with subprocess.Popen([sys.executable, "-c", code], **pipes) as parent:
        server = psutil.Process(int(parent.stdout.readline()))
        parent.kill()
    deadline = time.monotonic() + PATIENCE_S
    with contextlib.suppress(psutil.NoSuchProcess):
        while server.status() != psutil.STATUS_ZOMBIE:
            assert time.monotonic() < deadline
            time.sleep(0.01)


def test_a_search_radar_has_its_scenarios_axes_and_beam_and_the_flags_limits(start_simulator):
    flags = "--burst 4 --pulse-rate 1e6 --beam-move 1e-5 --saturation 1 --stop-after-silence 60"
    radar = start_simulator("--search", "--takes", "pulses", "--correlation", "0.5", *flags.split())
    described = SensorClient(radar.address).describe()
    limits = described.limits
    assert [axis.name for axis in described.axes] == ["range", "azimuth"]
    assert limits.beam[0] == described.shape[0]
    assert (limits.burst, limits.beam_move_s, limits.saturation) == (4, 1e-5, 1)


@pytest.mark.slow
def test_a_users_own_sensor_restarts_on_its_port_or_says_that_it_has_not():
    command = [sys.executable, ROOT / "examples" / "beam_sensor.py"]
    with processes.ServerProcess([*command, "127.0.0.1:0"]) as server:
        address = server.address
        server.restart()
        assert server.address == address
    with (
        processes.ServerProcess([*command, "127.0.0.1:0", "ignored"]) as server,
        pytest.raises(DwellError, match="came back on"),
    ):
        server.restart()

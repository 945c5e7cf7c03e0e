"""The sensors, clients and controller of each release against today's, in both directions."""

import json
import os
import re
import subprocess
import sys
from contextlib import ExitStack
from types import SimpleNamespace

import numpy as np
import pytest

from dwell_api import InputError
from dwellctl import Client, Result, Settings
from dwellctl.cli.main import main
from tests.dwell_api.bench import calling
from tests.dwell_api.coherent import AZIMUTH, RANGE, Coherent
from tests.report.recordings import Scanner

pytestmark = pytest.mark.slow

CELLS = 96 * 128
TARGET = np.s_[40:46, 70:80]
CLIENT = """
import sys, numpy, dwellctl
address, sensor, folder = sys.argv[1:]
with dwellctl.Client(address, timeout_s=60) as client:
    assert all(each.reachable for each in client.sensors())
    run = client.wait(client.start(sensor, dwellctl.Settings(policy="uniform", pulses=8)).run_id)
    assert run.state == "completed" and run.run_id in [each.run_id for each in client.runs()]
    for call in (client.get, client.pause, client.resume, client.cancel):
        assert call(run.run_id).state == "completed"
    numpy.save(f"{folder}/image.npy", client.result(run.run_id).image)
    client.download(run.run_id, f"{folder}/run.sqlite")
"""
DOWNLOAD = """
import sys, numpy, dwellctl, dwell_api
address, run_id, folder = sys.argv[1:]
with dwellctl.Client(address, timeout_s=60) as client:
    numpy.save(f"{folder}/result.npy", image := client.result(run_id).image)
    client.download(run_id, f"{folder}/run.sqlite")
try:
    result = dwellctl.Result.load(f"{folder}/run.sqlite")
    print(result.summary.state, numpy.array_equal(result.image, image))
except dwell_api.InputError as error:
    print(error)
"""
#: Today's search radar has axes and sends its scatter, of which release 0.1 knows nothing.
BEAM_DIAL_IN = """
import runpy, sys
radar = runpy.run_path(sys.argv[1])["MyRadar"]()
print(radar.dial_in(sys.argv[2], {"policy": "uniform", "pulses": 8}).state)
"""


@pytest.fixture(scope="module")
def sensors(released, today):
    programs = {
        "released": (released, "python_sensor.py"),
        "today": (today, "python_sensor.py"),
        "beams": (today, "beam_sensor.py"),
    }
    with ExitStack() as stack:
        yield {
            name: stack.enter_context(version.serve(version.example(file), "127.0.0.1:0")).address
            for name, (version, file) in programs.items()
        }


@pytest.fixture(scope="module", params=["released controller", "today's controller"])
def pair(request, released, today, sensors, tmp_path_factory):
    """A served controller of one version, the other version, and the name of its sensor."""
    old = request.param == "released controller"
    host, other = (released, today) if old else (today, released)
    flags = [word for each in sensors.items() for word in ("--sensor", "=".join(each))]
    flags += ["--data", tmp_path_factory.mktemp("data"), "--listen", "127.0.0.1:0"]
    with host.serve("-m", "dwellctl", "serve", *flags) as controller:
        sensor = "today" if old else "released"
        yield SimpleNamespace(address=controller.address, host=host, other=other, sensor=sensor)
    assert "Traceback" not in controller.log()


def test_a_direct_run_images_through_the_other_versions_sensor(pair, sensors, tmp_path):
    pair.host.dwellctl("run", "--sensor", sensors[pair.sensor], "--pulses", 3, "--out", tmp_path)
    assert np.load(tmp_path / "pulses.npy").sum() == 3 * CELLS
    assert np.mean((np.load(tmp_path / "image.npy")[TARGET] - 20) ** 2) < 20**2 / 3 / 10


def test_the_python_client_drives_a_run_and_its_version_replays_the_file(pair, tmp_path):
    pair.other.python("-c", CLIENT, pair.address, "beams", tmp_path)
    pair.other.dwellctl("replay", tmp_path / "run.sqlite", "--out", tmp_path / "again")
    image = np.load(tmp_path / "image.npy")
    assert image.shape == (96, 36) and image.argmax() == 19 * 36 + 4
    np.testing.assert_array_equal(np.load(tmp_path / "again" / "image.npy"), image)


def test_the_commands_run_and_fetch(pair, tmp_path):
    remote = ("--controller", pair.address)
    first, second = tmp_path / "run", tmp_path / "fetched"
    pair.other.dwellctl("run", *remote, "--sensor", pair.sensor, "--pulses", 3, "--out", first)
    summary = json.loads((first / "summary.json").read_bytes())
    assert (summary["state"], summary["pulses_total"]) == ("completed", 3 * CELLS)
    pair.other.dwellctl("fetch", summary["run_id"], *remote, "--out", second)
    image = np.load(first / "image.npy")
    np.testing.assert_array_equal(np.load(second / "image.npy"), image)
    assert image[TARGET].mean() == pytest.approx(20, rel=0.1)


def test_a_sensor_dials_in(pair, today):
    said = pair.other.python(pair.other.example("dial_in_sensor.py"), pair.address)
    assert f"completed, with {2 * CELLS} pulses" in said
    assert re.search(r"target at row 4[0-5], column 7\d", said)
    said = today.python("-c", BEAM_DIAL_IN, today.example("beam_sensor.py"), pair.address)
    assert said.strip() == "completed"


@pytest.mark.parametrize("policy", ["olfc", "auto"])
def test_a_released_client_replays_a_new_kind_of_run_or_asks_for_an_upgrade(
    released, start_controller, tmp_path, policy
):
    with Scanner(pulse_rate_hz=2000, burst=4, beam_move_s=0.001).start() as server:
        controller = start_controller("--sensor", f"mast={server.address}")
        with Client(controller.address, timeout_s=60) as client:
            run_id = client.start("mast", Settings(policy=policy, seconds=0.5)).run_id
            assert client.wait(run_id).state == "completed"
            image = client.result(run_id).image
    said = released.python("-c", DOWNLOAD, controller.address, run_id, tmp_path)
    np.testing.assert_array_equal(np.load(tmp_path / "result.npy"), image)
    np.testing.assert_array_equal(Result.load(tmp_path / "run.sqlite").image, image)
    assert said.strip().endswith(
        "upgrade dwellctl" if (policy, released.number) == ("auto", "0.1") else "completed True"
    )


def test_each_checker_passes_the_other_versions_sensors(released, sensors):
    assert main(["check-sensor", sensors["released"]]) == 0
    for name in ("today", "beams"):
        assert " 0 failed" in released.dwellctl("check-sensor", sensors[name])


@pytest.mark.parametrize("released", ["0.1"], indirect=True)
def test_abort_needs_the_runs_id_for_a_released_sensor(sensors, capsys):
    command = ["abort", "--sensor", sensors["released"]]
    with calling(sensors["released"]) as caller:
        assert main(command) == 0 and "nothing is firing" in capsys.readouterr().out
        caller.reserve("held")
        assert main(command) == 1 and "give --run" in capsys.readouterr().err
        assert main([*command, "--run", "mistyped"]) == 1
        assert main([*command, "--run", "held"]) == 0
        caller.reserve("next")
        caller.release("next")


@pytest.mark.parametrize("axes", [(RANGE,), (RANGE, AZIMUTH)])
def test_a_doppler_sensor_tells_a_released_controller_to_upgrade(released, axes, tmp_path):
    sensor = Coherent(axes=axes)
    with sensor.start() as server:
        command = [sys.executable, "-P", "-m", "dwellctl", "run", "--sensor", server.address]
        said = subprocess.run(
            [*command, "--out", tmp_path],
            env=os.environ | released.env,
            capture_output=True,
            text=True,
        )
    assert said.returncode and "upgrade dwellctl" in said.stderr
    flags = "--data", tmp_path / "data", "--listen", "127.0.0.1:0"
    with (
        released.serve("-m", "dwellctl", "serve", *flags) as controller,
        pytest.raises(InputError, match="upgrade dwellctl"),
    ):
        sensor.dial_in(controller.address, {"pulses": 64})
    assert not sensor.calls

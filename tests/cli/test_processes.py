"""End to end, with the sensor in a process of its own."""

import json
import resource
import signal
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pytest

from dwellctl.files.read import read_mask, read_scene
from dwellctl.imaging.score import score_image
from dwellctl.results.result import Result
from dwellctl.service.client.client import Client
from dwellctl.settings import Settings
from sim_radar.testing import read_tally, tank_field
from tests.runs.parts import WAIT_S, HalfOnAbort, Radar, runner_for

DWELLCTL = [sys.executable, "-m", "dwellctl"]
TANK_FIELD_CELLS = 450 * 570


def dwellctl(*words, **options):
    return subprocess.run([*DWELLCTL, *map(str, words)], capture_output=True, text=True, **options)


def signal_while_firing(number, tally, *words):
    """Run a command, and send it a signal once the sensor has begun a stage."""
    command = [*DWELLCTL, *map(str, words), "--json"]
    with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.PIPE) as process:
        begun = len(read_tally(tally))
        while len(read_tally(tally)) == begun and process.poll() is None:
            time.sleep(0.02)
        time.sleep(0.1)
        process.send_signal(number)
        printed, errors = process.communicate(timeout=WAIT_S)
    assert (process.returncode, b"Traceback" in errors) == (128 + number, False), errors
    return json.loads(printed)


@pytest.mark.slow
def test_real_tanks_gain_14_db_under_dwell_and_under_pulses(test_data, start_simulator, tmp_path):
    folder = test_data / "scenes" / "tanks"
    radar = start_simulator("--scene", folder / "scene.png", "--template", folder / "template.png")
    truth, targets = read_scene(folder / "scene.png").values, read_mask(folder / "targets.png")
    for send in ("dwell", "pulses"):
        gains = []
        for seed in range(8):
            path, settings = tmp_path / "run", Settings(pulses=2, stages=5, send=send, seed=seed)
            runner_for(path, radar.address, settings).run()
            result = Result.load(path)
            path.unlink()
            assert result.pulses.sum() == 2 * truth.size
            gains.append(score_image(result.image, truth, targets, 2).gain_db)
        assert np.mean(gains) >= 14, (send, gains)


@pytest.mark.slow
def test_2048_by_2048_passes_default_grpc_limits(start_simulator, tmp_path):
    field = tank_field()
    np.save(tmp_path / "scene.npy", np.tile(field.values, (5, 4))[:2048, :2048])
    np.save(tmp_path / "template.npy", field.template)
    radar = start_simulator(
        "--scene", tmp_path / "scene.npy", "--template", tmp_path / "template.npy"
    )
    for send in ("dwell", "pulses"):
        summary = runner_for(tmp_path / send, radar.address, Settings(stages=2, send=send)).run()
        assert (summary.state, summary.pulses_total) == ("completed", 3 * 2048**2)
        (tmp_path / send).unlink()


def test_the_same_seeds_give_the_same_image_embedded_or_served(simulator, controller, tmp_path):
    embedded = ("--sensor", simulator.address)
    served = ("--controller", controller.address, "--sensor", "radar")
    images = []
    for name, where, seed in (("a", embedded, 1), ("b", served, 1), ("c", embedded, 2)):
        done = dwellctl("run", *where, "--seed", seed, "--out", tmp_path / name, "--json")
        assert (done.returncode, json.loads(done.stdout)["state"]) == (0, "completed"), done.stderr
        assert done.stderr.count("\nstage ") == 5
        images.append((tmp_path / name / "image.npy").read_bytes())
    assert images[0] == images[1] != images[2]
    assert {path.name for path in (tmp_path / "a").iterdir()} == {
        path.name for path in (tmp_path / "b").iterdir()
    }


@pytest.mark.slow
def test_signals_abort_the_sensor_and_every_pulse_fired_is_kept(
    start_simulator, start_controller, tmp_path
):
    tally, out = tmp_path / "tally", tmp_path / "out"
    radar = start_simulator("--pulse-rate", 100, "--real-time", "--tally", tally)
    sensor = ("--sensor", radar.address)
    for number, words in (
        (signal.SIGINT, ("run", *sensor, "--send", "pulses", "--out", out)),
        (signal.SIGTERM, ("resume", out, *sensor)),
        (signal.SIGHUP, ("resume", out, *sensor)),
    ):
        summary = signal_while_firing(number, tally, *words)
        firings = read_tally(tally)
        assert summary["state"] == "interrupted"
        assert all(firing.done for firing in firings)
        assert np.load(out / "pulses.npy").sum() == sum(firing.pulses for firing in firings) > 0

    served = start_controller("--sensor", f"radar={radar.address}")
    words = ("run", "--controller", served.address, "--sensor", "radar", "--send", "pulses")
    for number, state in ((signal.SIGINT, "cancelled"), (signal.SIGHUP, "interrupted")):
        summary = signal_while_firing(number, tally, *words, "--out", tmp_path / state)
        assert (summary["state"], read_tally(tally)[-1].done) == (state, True)
        assert np.load(tmp_path / state / "pulses.npy").sum() == read_tally(tally)[-1].pulses


@pytest.mark.slow
def test_a_script_that_is_told_to_end_stops_the_radar_first(tmp_path):
    script = "import sys, dwellctl; dwellctl.run(sys.argv[1], run_file=sys.argv[2])"
    radar = Radar({1: (hold := HalfOnAbort())}, kinds=("pulses",))
    with radar.start() as server:
        command = [sys.executable, "-c", script, server.address, tmp_path / "run"]
        with subprocess.Popen(command) as process:
            assert hold.reached.wait(WAIT_S)
            process.terminate()
        assert (process.returncode, radar.aborted.is_set()) == (-signal.SIGTERM, True)
    assert Result.load(tmp_path / "run").pulses.sum() == hold.count


@pytest.mark.slow
def test_resume_on_a_controller(start_simulator, start_controller, tmp_path):
    radar = start_simulator("--pulse-rate", 1e6, "--real-time")
    served = start_controller("--sensor", f"radar={radar.address}")
    with Client(served.address) as client:
        run_id = client.start("radar", Settings(send="pulses")).run_id
        client.pause(run_id)
        assert client.wait(run_id).state == "paused"
    done = dwellctl("resume", run_id, "--controller", served.address, "--out", tmp_path)
    assert done.returncode == 0, done.stderr
    assert np.load(tmp_path / "pulses.npy").sum() == 3 * TANK_FIELD_CELLS


@pytest.mark.parametrize("room", [500_000, 1_200_000])
@pytest.mark.slow
def test_a_full_disk_stops_the_run_and_costs_nothing(start_simulator, tmp_path, room):
    tally, out = tmp_path / "tally", tmp_path / "out"
    radar = start_simulator("--tally", tally)
    runner_for(tmp_path / "whole", radar.address, Settings(send="pulses")).run()
    tally.write_text("")
    # No file may grow past `room` bytes, which to a program is the same as a full disk.
    limited = (
        f"import resource, sys; resource.setrlimit({resource.RLIMIT_FSIZE}, ({room}, {room}));"
        "from dwellctl.cli.main import main; sys.exit(main())"
    )
    words = ["run", "--sensor", radar.address, "--send", "pulses", "--out", out]
    full = subprocess.run([sys.executable, "-c", limited, *words], capture_output=True, text=True)
    assert (full.returncode, "Traceback" in full.stderr) == (1, False), full.stderr
    assert "free some disk space" in full.stderr.splitlines()[-1]
    assert 0 < len(read_tally(tally)) < 5
    assert dwellctl("resume", out, "--sensor", radar.address).returncode == 0
    assert [firing.stage for firing in read_tally(tally)] == [1, 2, 3, 4, 5]
    assert np.array_equal(np.load(out / "image.npy"), Result.load(tmp_path / "whole").image)


@pytest.mark.slow
def test_a_seeded_sample_of_faults():
    command = [sys.executable, "-m", "scripts.faults", "--faults", "40", "--seed", "0"]
    done = subprocess.run(command, cwd=Path(__file__).parents[2], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    figures = json.loads(done.stdout)
    assert (len(figures["by_kind"]), len(figures["by_phase"]), figures["problems"]) == (11, 3, {})
    assert figures["runs_compared_bit_for_bit"] >= 6


@pytest.mark.slow
def test_a_seeded_sample_of_faults_in_watches():
    command = [sys.executable, "-m", "scripts.faults", "--track", "--faults", "16"]
    done = subprocess.run(command, cwd=Path(__file__).parents[2], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    assert json.loads(done.stdout)["resumes"]

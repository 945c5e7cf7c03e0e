"""`dwellctl.run` holds its promises alike for a sensor's address and for the object itself."""

import asyncio
import pickle
import socket
import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from dataclasses import replace

import grpc
import numpy as np
import pytest

import dwellctl
from dwell_api import DwellError, InputError, Limits, Returns
from dwellctl import Result
from dwellctl.cli.main import main
from tests.runs.parts import BUDGET, FIELD, SETTINGS, WAIT_S, HalfOnAbort, Hold, Radar, undisturbed


@pytest.fixture(params=["address", "object"])
def lend(request, monkeypatch):
    """Gives what `run` takes for a radar. With the object, opening a socket fails the test."""
    if request.param == "object":
        for name in ("insecure_channel", "secure_channel", "server"):
            monkeypatch.delattr(grpc, name)
        for name in ("bind", "connect"):
            monkeypatch.setattr(socket.socket, name, None)
        yield lambda radar: radar
        return
    with ExitStack() as servers:
        yield lambda radar: servers.enter_context(radar.start()).address


def cancelled_in(hold, sensor, path):
    cancel = threading.Event()
    threading.Thread(target=lambda: (hold.reached.wait(WAIT_S), cancel.set())).start()
    with pytest.raises(DwellError, match="interrupted") as stop:
        dwellctl.run(sensor, SETTINGS, run_file=path, cancel=cancel)
    return str(stop.value)


@pytest.mark.parametrize("send", ["pulses", "dwell"])
def test_each_stage_fires_once_and_gives_the_loops_image(lend, send):
    radar, settings = Radar(), replace(SETTINGS, send=send)
    result = asyncio.run(dwellctl.run_async(lend(radar), settings))
    assert result.image.tobytes() == undisturbed(settings).image().tobytes()
    assert (radar.fired, result.summary.pulses_total) == ([1, 2, 3, 4], BUDGET)


def test_a_driver_may_use_one_buffer_for_every_reply(lend):
    means, pulses = np.zeros(FIELD.values.shape, np.float32), np.zeros(FIELD.values.shape, "u4")

    def reuse(radar, allocation):
        means[:], pulses[:] = radar.fire(allocation).means, allocation.pulses
        allocation.pulses[:] = 0
        return Returns(means=means, pulses=pulses)

    result = dwellctl.run(lend(Radar(dict.fromkeys(range(5), reuse), scatter=False)), SETTINGS)
    assert result.image.tobytes() == undisturbed(radar=Radar(scatter=False)).image().tobytes()


def test_the_limits_hold(lend):
    forbidden = np.zeros(FIELD.values.shape, bool)
    forbidden[:8] = True
    radar = Radar(limits=Limits(forbidden=forbidden, cell_pulses_per_run=6, burst=2))
    pulses = dwellctl.run(lend(radar), SETTINGS).pulses
    assert (pulses.max(), pulses[forbidden].any(), (pulses % 2).any()) == (6, False, False)


def test_an_abort_keeps_what_fired_and_resume_spends_the_rest(lend, tmp_path):
    radar, path = Radar({2: (hold := HalfOnAbort())}), tmp_path / "run.sqlite"
    cancelled_in(hold, sensor := lend(radar), path)
    assert Result.load(path).summary.stages[-1].pulses == hold.count
    result = dwellctl.run(sensor, run_file=path, resume=True)
    assert (result.pulses.sum(), radar.fired) == (BUDGET, [1, 2, 3, 4])


@pytest.mark.slow
def test_a_stage_that_ignores_the_abort_is_collected_later_and_not_fired_again(lend, tmp_path):
    radar, path = Radar({2: (hold := Hold())}), tmp_path / "run.sqlite"
    sensor = lend(radar)
    assert "may still be firing" in cancelled_in(hold, sensor, path)
    hold.let_go.set()
    result = dwellctl.run(sensor, run_file=path, resume=True)
    assert result.image.tobytes() == undisturbed().image().tobytes()
    assert radar.fired == [1, 2, 3, 4]


def test_a_driver_that_raises_loses_its_stage_and_is_aborted(lend, tmp_path):
    def fail(*_):
        raise DwellError("the amplifier tripped")

    radar, path = Radar({2: fail}), tmp_path / "run.sqlite"
    radar.abort = (aborted := threading.Event()).set
    with pytest.raises(DwellError, match="stage 2: the amplifier tripped"):
        dwellctl.run(sensor := lend(radar), SETTINGS, run_file=path)
    assert aborted.is_set()
    stages = dwellctl.run(sensor, run_file=path, resume=True).summary.stages
    assert [stage.lost for stage in stages] == [False, True, False, False]
    assert radar.fired == [1, 2, 3, 4]


def test_two_runs_take_turns(lend):
    sensor = lend(radar := Radar())
    with ThreadPoolExecutor(2) as threads:
        first, second = threads.map(lambda _: dwellctl.run(sensor, SETTINGS), range(2))
    assert first.image.tobytes() == second.image.tobytes()
    assert radar.fired == [1, 2, 3, 4] * 2


@pytest.mark.slow
def test_check_sensor_passes_a_sound_radar_and_names_a_fault(lend):
    assert dwellctl.check_sensor(lend(Radar())).passed

    def negative(radar, allocation):
        return Returns(means=-radar.fire(allocation).means)

    check = dwellctl.check_sensor(lend(Radar({1: negative})))
    assert not check.passed
    assert "negative" in str(check)


def test_save_writes_what_the_command_writes(lend, tmp_path):
    result = pickle.loads(pickle.dumps(dwellctl.run(lend(Radar()), SETTINGS)))
    result.save(saved := tmp_path / "saved")
    assert main(["replay", str(saved), "--out", str(written := tmp_path / "written")]) == 0
    assert {path.name for path in saved.iterdir()} == {path.name for path in written.iterdir()}
    for name in ("image.npy", "detections.csv", "summary.json"):
        assert (saved / name).read_bytes() == (written / name).read_bytes()
    np.testing.assert_array_equal(np.load(saved / "image.npy"), result.image)
    np.testing.assert_array_equal(np.load(saved / "despeckled.npy"), result.despeckled)
    with pytest.raises(InputError, match="already holds an earlier run"):
        dwellctl.run(lend(Radar()), SETTINGS).save(saved)


def test_an_object_leaves_no_thread_behind():
    dwellctl.run(Radar(), SETTINGS)
    before = set(threading.enumerate())
    dwellctl.run(Radar(), SETTINGS)
    for thread in set(threading.enumerate()) - before:
        thread.join(WAIT_S)
        assert not thread.is_alive()


@pytest.mark.parametrize("sensor", [Radar, 50051, None])
def test_what_is_no_sensor_is_refused(sensor):
    with pytest.raises(InputError, match=r"give HOST:PORT, or an instance of a dwell_api\.Sensor"):
        dwellctl.run(sensor)

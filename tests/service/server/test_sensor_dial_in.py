"""`Sensor.dial_in`, and each way in which its stage must stop."""

import signal
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pytest

from dwell_api import DwellError, InputError
from tests.dwell_api.bench import transmitter, until
from tests.service.server.sensors import BUDGET, WAIT_S, GatedRadar

SETTINGS = {"stages": 3, "pulses": 2, "send": "pulses"}
unix = pytest.mark.skipif(not hasattr(signal, "SIGHUP"), reason="it sends Unix signals")


@pytest.fixture
def address(served):
    return served.process.address


def test_it_gives_the_image_of_an_undisturbed_run(client, address, expected):
    run = GatedRadar().dial_in(address, SETTINGS)
    result = client.result(run.run_id)
    assert (run.state, run.pulses) == ("completed", result.summary.pulses_total)
    np.testing.assert_array_equal(result.image, expected.image())
    assert [each.row for each in run.detections()] == [each.row for each in result.detections]


def test_a_cancel_stops_the_stage(client, address):
    sensor = GatedRadar()
    with ThreadPoolExecutor(1) as thread, sensor.holding(2) as reached:
        run = thread.submit(sensor.dial_in, address, SETTINGS, run_id="unwanted")
        reached()
        client.cancel("unwanted")
        assert run.result(WAIT_S).state == "cancelled"
    assert sensor.aborts == 1 and len(sensor.fired["unwanted"]) == 2


@pytest.mark.slow
def test_a_controller_that_has_gone_stops_the_stage(start_controller):
    sensor, controller = GatedRadar(), start_controller()
    options = {"stop_after_silence_s": 1, "patience_s": 0}
    with ThreadPoolExecutor(1) as thread, sensor.holding(1) as reached:
        run = thread.submit(sensor.dial_in, controller.address, SETTINGS, **options)
        reached()
        controller.kill()
        with pytest.raises(DwellError, match="can't reach a controller"):
            run.result(WAIT_S)
    assert sensor.aborts == 1


@unix
@pytest.mark.parametrize("blocked", [False, True])
@pytest.mark.slow
def test_a_hang_up_stops_the_stage_and_pauses_the_run(
    client, address, blocked, tmp_path, monkeypatch
):
    monkeypatch.chdir(tmp_path)
    with transmitter("dial_in+blocked" if blocked else "dial_in", address) as sensor:
        until(Path("firing").exists)
        sensor.process.send_signal(signal.SIGHUP)
        assert sensor.process.wait(WAIT_S) == blocked
        assert Path("aborted").exists() and ("not confirmed" in sensor.log()) == blocked
    run = client.get(tmp_path.name)
    assert run.state == "paused"
    assert [(stage.lost, stage.pulses) for stage in run.stages] == [
        (blocked, 48 if blocked else 12)
    ]


@pytest.mark.parametrize(("hook", "lost"), [("acquire", True), ("check", False)])
def test_a_driver_that_fails_or_declines_pauses_the_run(client, address, hook, lost):
    sensor = GatedRadar()
    sound = getattr(sensor, hook)

    def tripped(allocation):
        if allocation.stage == 2:
            raise InputError("the amplifier is too hot")
        return sound(allocation)

    setattr(sensor, hook, tripped)
    with pytest.raises(DwellError, match="too hot"):
        sensor.dial_in(address, SETTINGS, run_id=hook)
    run = client.get(hook)
    assert run.state == "paused"
    assert (run.stages[1].lost, run.stages[1].pulses > 0) == (lost, lost)
    client.resume(hook)
    assert GatedRadar().dial_in(address, SETTINGS, run_id=hook).state == "completed"


def test_a_last_stage_that_is_declined_is_left_for_resume(client, address):
    def decline_the_last(allocation):
        if allocation.stage == SETTINGS["stages"]:
            raise InputError("the amplifier is too hot")

    sensor = GatedRadar()
    sensor.check = decline_the_last
    with pytest.raises(DwellError, match="too hot"):
        sensor.dial_in(address, SETTINGS, run_id="last")
    assert client.get("last").state == "paused"
    client.resume("last")
    assert GatedRadar().dial_in(address, SETTINGS, run_id="last").pulses == BUDGET


@pytest.mark.parametrize(
    ("settings", "words"),
    [
        ({"pulse": 2}, "no setting is called 'pulse'"),
        ({"stages": "five"}, "stages can't be 'five'"),
        ({"policy": "best"}, "best"),
    ],
)
def test_a_bad_setting_is_named(address, settings, words):
    with pytest.raises(InputError, match=words):
        GatedRadar().dial_in(address, settings)

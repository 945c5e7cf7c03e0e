"""Ask and tell, for a sensor that calls the controller."""

import dataclasses
import re
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from pathlib import Path

import numpy as np
import pytest

from dwell_api import InputError, Priors, Returns
from dwellctl import Client, RunState, Settings, dial_in
from sim_radar.sensors.gaussian import GaussianSensor, draw_signal
from tests.dwell_api.bench import until
from tests.service.server.sensors import BUDGET, SETTINGS, SHAPE, WAIT_S, GatedRadar, refused

EXAMPLE = Path(__file__).parents[3] / "examples" / "dial_in_sensor.py"


@pytest.fixture
def sensor():
    return GatedRadar()


@pytest.fixture
def run_id(client, sensor):
    return client.start(sensor.description, SETTINGS).run_id


def step(client, run_id, sensor, instance="a"):
    allocation = client.ask(run_id, instance)
    return client.tell(run_id, allocation.stage, sensor.acquire(allocation))


def test_the_example_finds_its_target(served):
    done = subprocess.run(
        [sys.executable, EXAMPLE, served.process.address],
        capture_output=True,
        text=True,
        check=True,
    )
    assert f"completed, with {2 * 96 * 128} pulses" in done.stdout
    row, column = map(int, re.search(r"row (\d+), column (\d+)", done.stdout).groups())
    assert 40 <= row < 46
    assert 70 <= column < 80


def test_repeated_calls_change_nothing(client, sensor, run_id, expected):
    for stage in (1, 2, 3):
        first, again = client.ask(run_id, "a"), client.ask(run_id, "a")
        assert first.stage == again.stage == stage
        np.testing.assert_array_equal(first.pulses, again.pulses)
        returns = sensor.acquire(first)
        run = client.tell(run_id, stage, returns)
        assert client.tell(run_id, stage, returns) == run == client.lose(run_id, stage)
        assert client.tell(run_id, 1, Returns(means=np.ones(SHAPE))) == run
    assert client.ask(run_id, "a") is None
    assert client.start(sensor.description, SETTINGS, run_id=run_id) == run
    assert (run.state, run.sensor) == ("completed", "dial-in")
    np.testing.assert_array_equal(client.result(run_id).image, expected.image())
    with refused("ALREADY_EXISTS"):
        client.start(dataclasses.replace(sensor.description, units="W"), SETTINGS, run_id=run_id)


def test_a_lost_stage_is_spent_and_a_restarted_sensor_never_gets_it_again(client, sensor, run_id):
    first = client.ask(run_id, "a")
    assert client.lose(run_id, 1) == client.lose(run_id, 1)
    with refused("ALREADY_EXISTS", "counted as lost"):
        client.tell(run_id, 1, sensor.acquire(first))
    second = client.ask(run_id, "a")
    run = step(client, run_id, sensor, "restarted")
    assert [stage.lost for stage in run.stages] == [True, True, False]
    assert (run.state, run.pulses_total) == ("completed", BUDGET)
    assert run.pulses_lost == first.total + second.total


def test_bad_answers_change_nothing(client, sensor, run_id):
    good = Returns(means=np.ones(SHAPE))
    for stage in (0, 1, 2):
        with refused("FAILED_PRECONDITION", "not been given out"):
            client.tell(run_id, stage, good)
    allocation = client.ask(run_id, "a")
    for means in (
        np.full(SHAPE, np.nan),
        -np.ones(SHAPE),
        np.ones((2, 2)),
        np.ones((2, 2, 2)),
        None,
    ):
        with pytest.raises(InputError):
            client.tell(run_id, 1, Returns(means=means))
    with pytest.raises(InputError, match="instance id"):
        client.ask(run_id, "")
    assert client.tell(run_id, 1, sensor.acquire(allocation)).pulses_total == allocation.total


def test_a_run_on_a_named_sensor_cannot_be_asked_or_told(client, served):
    with served.radar.holding(1):
        run_id = client.start("radar", SETTINGS).run_id
        for call in (
            lambda: client.ask(run_id, "a"),
            lambda: client.lose(run_id, 1),
            lambda: client.tell(run_id, 1, Returns(means=np.ones(SHAPE))),
        ):
            with refused("FAILED_PRECONDITION", "which the controller dials"):
                call()
    assert client.wait(run_id).pulses_lost == 0


def test_pause_keeps_the_stage_that_is_out_and_cancel_counts_it(client, sensor, run_id):
    allocation = client.ask(run_id, "a")
    assert client.pause(run_id).state is RunState.RUNNING
    assert client.tell(run_id, 1, sensor.acquire(allocation)).state is RunState.PAUSED
    assert client.ask(run_id, "a") is None
    client.resume(run_id)
    second = client.ask(run_id, "a")
    run = client.cancel(run_id)
    assert (run.state, run.pulses_lost) == ("cancelled", second.total)
    assert client.ask(run_id, "a") is None


def test_the_helper_stops_safely_when_the_hardware_fails(client, sensor):
    def flaky(allocation):
        if allocation.stage == 2:
            raise OSError("the transmitter tripped")
        return sensor.acquire(allocation)

    with pytest.raises(OSError, match="tripped"):
        dial_in(client, sensor.description, flaky, SETTINGS, run_id="flaky")
    assert client.get("flaky").state is RunState.PAUSED
    client.resume("flaky")
    run = dial_in(client, sensor.description, flaky, SETTINGS, run_id="flaky")
    assert [stage.lost for stage in run.stages] == [False, True, False]


def test_a_cancel_aborts_a_sensor_and_warns_of_a_plain_function(client, sensor, recwarn):
    with ThreadPoolExecutor(1) as thread:
        for run_id, acquire in (("method", sensor.acquire), ("plain", partial(sensor.acquire))):
            with sensor.holding(1) as reached:
                arguments = (client, sensor.description, acquire, SETTINGS)
                run = thread.submit(dial_in, *arguments, run_id=run_id)
                reached()
                client.cancel(run_id)
                until(run.done if run_id == "method" else lambda: recwarn.list)
            assert (run.result(WAIT_S).state, sensor.aborts) == ("cancelled", 1)
    assert "run plain is cancelled, but its stage still fires" in str(recwarn.pop().message)


def test_a_signal_that_would_kill_the_helper_unwinds_its_stage(client, served):
    code = """
import signal, sys, dwellctl, dwell_api
def acquire(allocation):
    try:
        signal.raise_signal(signal.SIGTERM)
    finally:
        print("transmitter off")
radar, settings = dwell_api.Description(shape=(4, 6)), dwellctl.Settings(policy="uniform")
dwellctl.dial_in(dwellctl.Client(sys.argv[1]), radar, acquire, settings, run_id="signalled")
"""
    done = subprocess.run([sys.executable, "-c", code, served.process.address], capture_output=True)
    assert (done.returncode, done.stdout.strip()) == (1, b"transmitter off")
    assert client.get("signalled").state is RunState.PAUSED


def test_a_sensor_that_is_no_radar_gets_effort(client):
    priors = Priors(mean=1, variance=0.0625, noise_variance=0.01, sparsity=0.05)
    signal, support = draw_signal((500,), priors, np.random.default_rng(0))
    sensor = GaussianSensor(signal, priors)
    run = dial_in(client, sensor.description, sensor.acquire, Settings(pulses=1, stages=3))
    result = client.result(run.run_id)
    assert result.pulses is None
    assert result.effort.sum() == pytest.approx(500, rel=1e-4)
    np.testing.assert_allclose(result.image[support], signal[support], atol=0.2)


@pytest.mark.slow
def test_returns_outlive_the_controller_and_a_restart_fires_nothing(
    start_controller, sensor, expected
):
    controller = start_controller()
    with Client(controller.address, timeout_s=60) as client, ThreadPoolExecutor(1) as thread:
        with sensor.holding(2) as reached:
            run = thread.submit(
                dial_in, client, sensor.description, sensor.acquire, SETTINGS, run_id="r"
            )
            reached()
            controller.restart()
        with Client(controller.address, timeout_s=60) as operator:
            while len(operator.get("r").stages) < 2 and not run.done():
                time.sleep(0.05)
            assert operator.get("r").state is RunState.INTERRUPTED
            assert operator.ask("r", "anyone") is None
            assert len(sensor.fired["r"]) == 2
            operator.resume("r")
            assert run.result(WAIT_S).state is RunState.COMPLETED
            np.testing.assert_array_equal(operator.result("r").image, expected.image())

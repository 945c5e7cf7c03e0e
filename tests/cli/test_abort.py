"""`dwellctl abort`, against sensors that are firing."""

import socket
from concurrent.futures import ThreadPoolExecutor

import pytest

from dwell_api import DwellError
from dwell_api.transport import split_address
from dwellctl import Result, Settings, run
from dwellctl.cli.main import main
from scripts.faults.proxy import Proxy
from tests.dwell_api.bench import PATIENCE_S, Counter, calling, hold, refusal, stage
from tests.runs.parts import BUDGET, HalfOnAbort, Hold, Radar, runner_for, running


@pytest.fixture
def sensor():
    sensor = Counter()
    with sensor.start() as sensor.server:
        yield sensor


@pytest.fixture
def abort(sensor, capsys):
    def abort(*flags, address=sensor.server.address):
        status = main(["abort", "--sensor", address, *flags])
        return status, "".join(capsys.readouterr())

    return abort


def test_it_stops_a_stage_whose_controller_has_gone_and_the_run_can_go_on(sensor, abort):
    assert abort() == (0, "no run has the sensor, and nothing is firing\n")
    with calling(sensor.server.address) as caller:
        caller.reserve("gone")
        hold(sensor, caller, stage("gone")).cancel()
        assert abort() == (0, "run gone is aborted, and nothing is firing\n")
        caller.reserve("gone", lifts_halt=True)
        assert not caller.acquire(stage("gone")).pulses.any()
        assert caller.acquire(stage("gone", 2)).pulses.all()


def test_a_halt_outlasts_retries_renewals_and_aborts_until_the_run_gives_up(sensor, abort):
    with calling(sensor.server.address) as caller:
        caller.reserve("live")
        assert abort()[0] == abort("--run", "live")[0] == 0
        for _ in range(3):
            caller.reserve("live")
            assert refusal(caller.acquire, stage("live"))[0] == "INVALID_ARGUMENT"
        assert not sensor.fired
        caller.release("live")
        caller.reserve("live")
        assert caller.acquire(stage("live")).pulses.all()


def test_a_run_whose_lease_has_lapsed_is_halted_too(sensor, abort):
    with calling(sensor.server.address) as caller:
        caller.reserve("cut off", lease_s=1e-9)
        assert abort()[0] == 0
        caller.reserve("cut off")
        assert refusal(caller.acquire, stage("cut off"))[0] == "INVALID_ARGUMENT"


def test_a_live_run_does_not_go_on_to_its_next_stage(sensor, abort):
    sensor.gate.clear()
    with ThreadPoolExecutor(1) as thread:
        going = thread.submit(run, sensor.server.address, Settings(policy="uniform", pulses=5))
        assert sensor.entered.wait(PATIENCE_S)
        assert abort()[0] == 0
        with pytest.raises(DwellError, match="an operator aborted the run"):
            going.result(PATIENCE_S)
    assert len(sensor.fired) == 1


@pytest.mark.parametrize("number", [1, 4])
@pytest.mark.parametrize("trouble", ["none", "the link is down", "the driver is slow to stop"])
@pytest.mark.slow
def test_a_live_run_is_interrupted_and_resume_spends_the_rest(abort, tmp_path, number, trouble):
    path, slow = tmp_path / "run.sqlite", trouble == "the driver is slow to stop"
    radar = Radar({number: (held := Hold() if slow else HalfOnAbort())})
    with radar.start() as server, Proxy(split_address(server.address)[1]) as proxy:
        with running(runner_for(path, proxy.address)) as going:
            assert held.reached.wait(PATIENCE_S)
            if trouble == "the link is down":
                proxy.cut("reset")
            assert abort(address=server.address)[0] == slow
            proxy.mend()
            held.let_go.set()
            summary = going.result(PATIENCE_S)
        assert radar.fired == list(range(1, number + 1))
        if summary.pulses_total < BUDGET:
            assert summary.state == "interrupted"
            assert summary.message.startswith("an operator aborted the run at the sensor")
        assert runner_for(path, server.address).run().state == "completed"
    assert Result.load(path).pulses.sum() == BUDGET


@pytest.mark.slow
def test_a_run_whose_driver_is_stuck_stops_too(abort, tmp_path):
    radar = Radar({1: (held := Hold())})
    with radar.start() as server, running(runner_for(tmp_path / "run", server.address)) as going:
        assert held.reached.wait(PATIENCE_S)
        assert abort(address=server.address)[0] == 1
        message = going.result(PATIENCE_S / 2).message
        held.let_go.set()
    assert "an operator aborted" in message and "may still be firing" in message


def test_a_run_may_be_named_by_its_folder_and_is_halted(abort, tmp_path):
    with (radar := Radar({1: (held := HalfOnAbort())})).start() as server:
        with running(runner_for(tmp_path / "run.sqlite", server.address)) as going:
            assert held.reached.wait(PATIENCE_S)
            assert abort("--run", str(tmp_path), address=server.address)[0] == 0
            assert going.result(PATIENCE_S).pulses_total == held.count
        assert radar.fired == [1]


@pytest.mark.slow
def test_a_stop_that_is_not_confirmed_fails(sensor, abort):
    sensor.abort = lambda: None
    with calling(sensor.server.address) as caller, socket.socket() as closed:
        closed.bind(("127.0.0.1", 0))
        caller.reserve("deaf")
        hold(sensor, caller, stage("deaf"))
        for (status, said), cause in (
            (abort(), "run deaf was told to stop"),
            (abort("--run", "mistyped"), "(run deaf)"),
            (abort(address=f":{closed.getsockname()[1]}"), "can't reach"),
        ):
            assert status == 1 and cause in said and "may still be firing" in said
        sensor.gate.set()

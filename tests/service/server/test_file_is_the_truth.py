"""A served run whose file is also driven directly, and what the server says of runs that wait."""

import time
from dataclasses import replace

import pytest

from dwell_api import wire
from dwell_api.transport import open_channel
from dwell_api.v1 import controller_pb2 as pb
from dwell_api.v1.controller_pb2_grpc import ControllerServiceStub
from dwellctl import Client, Result
from dwellctl.cli.main import main
from tests.runs.parts import runner_for, running
from tests.runs.test_session import top_half
from tests.service.server.sensors import BUDGET, SETTINGS, refused


def paused_run(client, served):
    with served.radar.holding(1) as reached:
        run_id = client.start("radar", SETTINGS).run_id
        reached()
        client.pause(run_id)
    assert client.wait(run_id).state == "paused"
    return run_id, served.data / "runs" / f"{run_id}.sqlite"


def test_a_paused_run_that_is_finished_from_its_file_stays_completed(client, served):
    run_id, path = paused_run(client, served)
    done = runner_for(path, served.radar_address).run()
    assert done.state == "completed"
    assert [run for run in client.runs(8) if run.run_id == run_id] == [done]
    for call in (client.get, client.cancel, client.pause, client.resume, client.wait):
        assert call(run_id) == done == Result.load(path).summary


@pytest.mark.slow
def test_a_queued_run_that_is_finished_from_its_file_leaves_the_queue(client, served, radar):
    with served.radar.holding(1) as reached:
        client.start("radar", SETTINGS)
        reached()
        run_id = client.start("radar", SETTINGS).run_id
        done = runner_for(served.data / "runs" / f"{run_id}.sqlite", radar.address).run()
        assert client.runs(1) == [client.get(run_id)] == [client.cancel(run_id)] == [done]
        assert client.sensors()[0].queued == 0
    assert (done.state, run_id in served.radar.fired) == ("completed", False)


def test_a_run_that_another_process_drives_is_not_passed_off_as_stopped(client, served):
    run_id, path = paused_run(client, served)
    with served.radar.holding(2) as reached, running(runner_for(path, served.radar_address)):
        reached()
        assert client.get(run_id).state == "running"
        for call in (client.pause, client.cancel):
            with refused("FAILED_PRECONDITION", "another process is driving"):
                call(run_id)
    assert client.get(run_id).state == "interrupted"


def test_a_pending_pause_shows_and_a_waiting_run_names_the_holder(client, served):
    with served.radar.holding(1) as reached:
        first = client.start("radar", SETTINGS).run_id
        reached()
        assert f"run {first} has the sensor" in client.start("radar", SETTINGS).message
        assert not client.get(first).pausing
        for run in (client.pause(first), client.runs(2)[1], next(client.watch(first))):
            assert (run.state, run.pausing, "will pause" in run.message) == ("running", True, True)
    run = client.wait(first)
    assert (run.state, run.pausing, run.message) == ("paused", False, "")


def test_an_abort_at_the_sensor_stops_its_whole_queue(client, served):
    with served.radar.holding(1) as reached:
        runs = [client.start("radar", SETTINGS).run_id for _ in range(3)]
        reached()
        assert main(["abort", "--sensor", served.radar_address]) == 0
        stopped = [client.wait(run_id) for run_id in runs]
    assert [run.state for run in stopped] == ["interrupted", "paused", "paused"]
    assert all("an operator aborted" in run.message for run in stopped)
    assert not any(run_id in served.radar.fired for run_id in runs[1:])
    for run_id in runs:
        client.resume(run_id)
        assert client.wait(run_id).pulses_total == BUDGET


def test_pausing_now_aborts_the_stage_and_resume_spends_the_rest(client, served):
    with served.radar.holding(3) as reached:
        run_id = client.start("radar", SETTINGS).run_id
        reached()
        client.pause(run_id, now=True)
        assert client.wait(run_id).state == "interrupted"
    client.resume(run_id)
    assert client.wait(run_id).pulses_total == client.result(run_id).pulses.sum() == BUDGET


def test_a_sensor_that_dials_in_is_not_said_to_have_stopped(client, radar):
    run_id = client.start(radar.description, SETTINGS).run_id
    client.ask(run_id, "a")
    assert "may still be firing" in client.cancel(run_id).message


def test_a_dial_in_sensor_that_stops_short_in_its_last_stage_is_given_the_rest(client, radar):
    run_id = client.start(radar.description, replace(SETTINGS, stages=1)).run_id
    allocation = client.ask(run_id, "a")
    assert "may still be firing" in client.pause(run_id, now=True).message
    run = client.tell(run_id, 1, top_half(radar, allocation))
    assert (run.state, run.message) == ("interrupted", "")
    client.resume(run_id)
    assert client.tell(run_id, 2, radar.acquire(client.ask(run_id, "a"))).pulses_total == BUDGET


@pytest.mark.slow
def test_returns_that_are_still_arriving_keep_a_dial_in_run_going(start_controller, radar):
    address = start_controller("--stage-timeout", 2).address
    with Client(address, timeout_s=60) as client, open_channel(address) as channel:
        run_id = client.start(radar.description, SETTINGS).run_id
        header, *chunks = wire.encode_returns(radar.acquire(client.ask(run_id, "a")))

        def slowly():
            told = pb.StageReturns(run_id=run_id, stage=1, returns=header)
            yield pb.TellStageRequest(returns=told)
            time.sleep(3)
            yield from wire.wrap(pb.TellStageRequest, chunks)

        answer = ControllerServiceStub(channel).TellStage(slowly())
    assert (answer.run.state, len(answer.run.stages)) == (pb.RUN_STATE_RUNNING, 1)

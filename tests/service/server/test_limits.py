"""The operator's limits and metrics, on one controller with very small ones."""

import re
import time
import urllib.request
from contextlib import ExitStack
from types import SimpleNamespace

import grpc
import numpy as np
import pytest
from grpc_health.v1 import health_pb2, health_pb2_grpc

from dwell_api import Description, InputError
from dwell_api.transport import open_channel
from dwell_api.v1 import controller_pb2 as pb
from dwell_api.v1 import sensor_pb2
from dwell_api.v1.controller_pb2_grpc import ControllerServiceStub
from dwellctl import Client, RunState, Settings
from sim_radar import processes
from sim_radar.sensors.radar import SimulatedRadar
from tests.service.server.sensors import BUDGET, SETTINGS, WAIT_S, GatedRadar, refused


@pytest.fixture(scope="module")
def served(tmp_path_factory):
    radar = GatedRadar()
    with (
        radar.start() as first,
        SimulatedRadar(np.ones((60, 60))).start() as large,
        processes.start_controller(
            *("--sensor", f"radar={first.address}", "--sensor", f"large={large.address}"),
            *("--data", tmp_path_factory.mktemp("data"), "--metrics", "127.0.0.1:0"),
            *("--max-cells", 3000, "--max-stages", 5, "--max-queue", 1),
            *("--max-dial-in", 1, "--max-calls", 3),
        ) as process,
    ):
        yield SimpleNamespace(process=process, radar=radar)


def metrics(served):
    url = re.search(r"metrics on (\S+)", served.process.log())[1]
    with urllib.request.build_opener(urllib.request.ProxyHandler({})).open(url) as page:
        lines = [line for line in page.read().decode().splitlines() if not line.startswith("#")]
    return {name: float(value) for name, value in (line.rsplit(" ", 1) for line in lines)}


def test_size_limits(client):
    with refused("RESOURCE_EXHAUSTED", "--max-cells"):
        client.start("large")
    with refused("RESOURCE_EXHAUSTED", "--max-stages"):
        client.start("radar", Settings(stages=6))
    with pytest.raises(InputError, match="too large: give at most 64 cells"):
        client.start(Description(shape=(8, 8), template=np.ones((100, 100))))


def test_a_grid_is_refused_from_the_header_before_any_array_is_sent(served):
    huge = sensor_pb2.Description(shape=[10_000, 10_000], kinds=[1], arrays=["no_data"])
    with open_channel(served.process.address) as channel, pytest.raises(grpc.RpcError) as caught:
        ControllerServiceStub(channel).StartRun(iter([pb.StartRunRequest(run={"dial_in": huge})]))
    assert caught.value.code() == grpc.StatusCode.RESOURCE_EXHAUSTED


def test_a_full_queue_refuses_new_runs_but_not_a_retry(client, served):
    with served.radar.holding(1) as reached:
        client.start("radar", SETTINGS, run_id="firing")
        client.start("radar", SETTINGS, run_id="paused")
        client.pause("paused")
        waiting = client.start("radar", SETTINGS, run_id="waiting")
        with refused("RESOURCE_EXHAUSTED", "--max-queue"):
            client.start("radar", SETTINGS)
        with refused("RESOURCE_EXHAUSTED", "--max-queue"):
            client.resume("paused")
        assert client.start("radar", SETTINGS, run_id="waiting") == waiting
        reached()
        assert metrics(served)['dwellctl_runs{sensor="radar",state="queued"}'] >= 1
    assert client.wait("waiting").state is RunState.COMPLETED


def test_sensors_that_dial_in_are_counted(client):
    description = Description(shape=(8, 8))
    first = client.start(description)
    with refused("RESOURCE_EXHAUSTED", "--max-dial-in"):
        client.start(description)
    client.pause(first.run_id)
    client.start(description)


def test_a_crowd_of_watchers_shuts_out_neither_health_nor_cancel(client, served):
    with served.radar.holding(1) as reached, ExitStack() as stack:
        run_id = client.start("radar", SETTINGS).run_id
        reached()
        channel = stack.enter_context(open_channel(served.process.address))
        watch = ControllerServiceStub(channel).WatchRun
        crowd = [watch(pb.WatchRunRequest(run_id=run_id)) for _ in range(3)]
        assert all(next(watcher).run.run_id == run_id for watcher in crowd)
        with refused("RESOURCE_EXHAUSTED", "--max-calls"):
            client.wait(run_id)
        answer = health_pb2_grpc.HealthStub(channel).Check(health_pb2.HealthCheckRequest())
        assert answer.status == health_pb2.HealthCheckResponse.SERVING

        gone = 'dwellctl_calls_total{code="CANCELLED",method="WatchRun"}'
        before = metrics(served).get(gone, 0)
        crowd.pop().cancel()
        while metrics(served).get(gone, 0) == before:
            time.sleep(0.01)
        crowd.append(watch(pb.WatchRunRequest(run_id=run_id)))
        assert next(crowd[-1]).run.run_id == run_id
        assert client.cancel(run_id).state is RunState.CANCELLED
        assert all(list(watcher)[-1].run.state == pb.RUN_STATE_CANCELLED for watcher in crowd)


def test_metrics_count_pulses_and_runs(client, served):
    before = metrics(served)
    client.wait(client.start("radar", SETTINGS).run_id)
    grown = {name: value - before.get(name, 0) for name, value in metrics(served).items()}
    assert grown['dwellctl_pulses_total{sensor="radar"}'] == BUDGET
    assert grown['dwellctl_runs_stopped_total{sensor="radar",state="completed"}'] == 1
    assert grown['dwellctl_decision_seconds_count{sensor="radar"}'] == 3
    assert grown['dwellctl_calls_total{code="OK",method="StartRun"}'] == 1


@pytest.mark.slow
def test_a_sensor_that_stops_calling_is_given_up_and_its_late_returns_are_kept(start_controller):
    sensor, controller = GatedRadar(), start_controller("--stage-timeout", 0.5)
    with Client(controller.address, timeout_s=WAIT_S) as client:
        run_id = client.start(sensor.description, SETTINGS).run_id
        while (allocation := client.ask(run_id, "a")) is None:  # Even the first call may be late.
            client.resume(run_id)
        run = client.wait(run_id)
        assert run.state is RunState.INTERRUPTED
        assert "has not called" in run.message
        run = client.tell(run_id, 1, sensor.acquire(allocation))
        assert (run.state, run.pulses_total, run.pulses_lost) == (
            "interrupted",
            allocation.total,
            0,
        )

"""Many runs, sensors and watchers at once."""

import threading
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack

import grpc
import pytest
from grpc_health.v1 import health_pb2, health_pb2_grpc

from dwell_api.transport import open_channel
from dwell_api.v1 import controller_pb2 as pb
from dwell_api.v1.controller_pb2_grpc import ControllerServiceStub
from dwellctl import Client, Settings
from sim_radar.testing import read_tally, record_looks
from tests.service.server.sensors import BUDGET, SCENE, TEMPLATE, WAIT_S

SENSORS, RUNS, WATCHERS = 8, 32, 50


@pytest.mark.slow
def test_32_runs_over_8_sensors_with_50_watchers(start_simulator, start_controller, tmp_path):
    record_looks(tmp_path / "looks.npy", SCENE, 48)
    sensors = []
    for index in range(SENSORS):
        radar = start_simulator(
            "--looks", tmp_path / "looks.npy", "--takes", "pulses", "--tally", tmp_path / f"{index}"
        )
        sensors += ["--sensor", f"s{index}={radar.address}"]
    address = start_controller(*sensors).address
    settings = Settings(pulses=2, template=TEMPLATE)
    over = threading.Event()

    def check_health():
        answers = []
        with open_channel(address) as channel:
            while not over.wait(0.02):
                stub = health_pb2_grpc.HealthStub(channel)
                answers.append(stub.Check(health_pb2.HealthCheckRequest(), timeout=WAIT_S).status)
        return answers

    def start(index):
        return client.start(f"s{index % SENSORS}", settings).run_id

    def watch(index):
        return list(client.watch(starts[index % RUNS].result()))

    with Client(address, timeout_s=WAIT_S) as client, ThreadPoolExecutor(100) as threads:
        health = threads.submit(check_health)
        try:
            starts = [threads.submit(start, index) for index in range(RUNS)]
            watched = list(threads.map(watch, range(WATCHERS)))
        finally:
            over.set()
        images = {client.result(run.result()).image.tobytes() for run in starts}

    assert set(health.result()) == {health_pb2.HealthCheckResponse.SERVING}
    for news in watched:
        assert (news[-1].state, news[-1].pulses_total) == ("completed", BUDGET)
        assert [len(run.stages) for run in news] == sorted(len(run.stages) for run in news)
    assert len(images) == 1
    fired = Counter()
    for index in range(SENSORS):
        firings = read_tally(tmp_path / f"{index}")
        assert [firing.stage for firing in firings] == [1, 2, 3, 4, 5] * (RUNS // SENSORS)
        for firing in firings:
            fired[firing.run_id] += firing.pulses
    assert fired == {run.result(): BUDGET for run in starts}


def test_a_watcher_that_never_reads_holds_nothing_up(client, served):
    """Its tiny window fills at once, so the controller must skip what it can't send."""
    narrow = [
        ("grpc.enable_http_proxy", 0),
        ("grpc.http2.bdp_probe", 0),
        ("grpc.http2.lookahead_bytes", 64),
    ]
    settings = Settings(policy="uniform", stages=40, send="pulses")
    with ExitStack() as stack:
        channel = stack.enter_context(grpc.insecure_channel(served.process.address, narrow))
        with served.radar.holding(1):
            run_id = client.start("radar", settings).run_id
            news = ControllerServiceStub(channel).WatchRun(pb.WatchRunRequest(run_id=run_id))
            next(news)
        assert client.wait(run_id).state == "completed"
        heard = list(news)
    assert len(heard) < 20
    assert len(heard[-1].run.stages) == 40

"""Bytes that are moving are no frozen sensor, and transfers that never arrive are no progress."""

import threading
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager

import grpc
import numpy as np
import pytest

from dwell_api import sensor_server
from dwell_api.transport import SERVER_OPTIONS, split_address
from dwell_api.v1 import sensor_pb2 as pb
from dwell_api.v1.sensor_pb2_grpc import add_SensorServiceServicer_to_server
from dwellctl.results.result import Result
from dwellctl.settings import Settings
from scripts.faults.proxy import Proxy
from tests.runs.parts import WAIT_S, HalfOnAbort, Radar, runner_for, running
from tests.service.driver.test_run_driver import Stock
from tests.service.server.damage import SpoilingSensor

pytestmark = pytest.mark.slow

ONE_STAGE = Settings(policy="uniform", stages=1, pulses=1, send="pulses")


@pytest.fixture
def path(tmp_path):
    return tmp_path / "run.sqlite"


@contextmanager
def behind(rate, radar):
    with radar.start() as server, Proxy(split_address(server.address)[1], rate) as proxy:
        yield proxy


def flat(side, tricks=None):
    return Radar(tricks, np.ones((side, side), np.float32))


def test_time_on_the_link_counts_against_neither_the_deadline_nor_patience(path):
    radar = flat(256)  # Each way, one chunk takes longer than either.
    with behind(120_000, radar) as proxy:
        settings = Settings(stages=1, pulses=1, send="dwell")
        summary = runner_for(path, proxy.address, settings, stage_timeout_s=1.5, patience_s=1).run()
    assert (summary.state, summary.message, radar.fired) == ("completed", "", [1])
    assert summary.stages[0].sensor_s > 6


def test_a_sensors_pings_never_queue_behind_a_whole_grid(path, monkeypatch):
    """A sensor of 0.1.0 gives a ping 20 s, which is 2 MB at 100 kB/s. This is 10 times as fast."""
    options = dict(SERVER_OPTIONS) | {"grpc.http2.ping_timeout_ms": 2500}
    monkeypatch.setattr(sensor_server, "SERVER_OPTIONS", tuple(options.items()))
    with behind(1e6, flat(1024)) as proxy:
        settings = Settings(stages=1, pulses=1, send="dwell")
        assert runner_for(path, proxy.address, settings, patience_s=5).run().state == "completed"
        assert proxy.connections == 3  # To describe it, for the grids, and for the lease.


@pytest.mark.parametrize("most_bytes", [30_000, 150_000], ids=["upload", "download"])
def test_patience_runs_out_if_a_transfer_restarts_for_ever(path, most_bytes):
    radar = flat(256)
    with behind(120_000, radar) as proxy:
        proxy.most_bytes = most_bytes
        summary = runner_for(path, proxy.address, ONE_STAGE, patience_s=1).run()
        assert summary.state == "interrupted"
        assert "in the middle of one stage's data" in summary.message
        assert "may still be firing" not in summary.message
        proxy.rate = proxy.most_bytes = np.inf
        assert runner_for(path, proxy.address).run().state == "completed"
    assert (Result.load(path).pulses.sum(), radar.fired) == (256**2, [1])


def test_an_aborted_stages_returns_may_take_their_time(path):
    radar = flat(256, {1: (hold := HalfOnAbort())})
    with behind(np.inf, radar) as proxy:
        driver = runner_for(path, proxy.address, ONE_STAGE)
        with running(driver) as future:
            assert hold.reached.wait(WAIT_S)
            proxy.rate = 60_000
            driver.cancel()
            summary = future.result()
    assert (summary.message, summary.pulses_lost, summary.pulses_total) == ("", 0, hold.count)


def test_a_stop_in_the_middle_of_an_upload_fires_nothing(path):
    radar, started = flat(512), threading.Event()
    with behind(100_000, radar) as proxy:
        driver = runner_for(
            path, proxy.address, ONE_STAGE, lambda run: run.state == "running" and started.set()
        )
        with running(driver) as future:
            assert started.wait(WAIT_S)
            time.sleep(0.3)
            driver.cancel()
            summary = future.result()
    assert (summary.state, summary.message) == ("cancelled", "")
    assert (summary.stages, radar.fired) == ((), [])


def test_a_link_that_slows_down_in_mid_run_costs_the_stage_none_of_its_time(path):
    def slow_down(run):
        proxy.rate = 50_000 if len(run.stages) == 1 else np.inf

    def dwell(radar, allocation):
        proxy.rate = np.inf
        time.sleep(1.5)
        return radar.fire(allocation)

    with behind(np.inf, radar := flat(512, {2: dwell})) as proxy:
        settings = Settings(policy="uniform", stages=2, pulses=2, send="pulses")
        summary = runner_for(path, proxy.address, settings, slow_down, stage_timeout_s=3).run()
    assert (summary.state, radar.fired, radar.aborted.is_set()) == ("completed", [1, 2], False)


class HeaderFirst(Stock):
    """Sends its answer's header before it fires, and fires until it is aborted."""

    def __init__(self):
        super().__init__(list)
        self.aborted = threading.Event()

    def Acquire(self, requests, context):
        answer = super().Acquire(requests, context)
        yield next(answer)
        self.aborted.wait(WAIT_S)
        yield from answer

    def Abort(self, request, context):
        self.aborted.set()
        return pb.AbortResponse()


def test_an_answer_that_has_begun_and_does_not_move_is_late(path):
    with ThreadPoolExecutor(3) as threads:
        server = grpc.server(threads)
        add_SensorServiceServicer_to_server(HeaderFirst(), server)
        address = f"127.0.0.1:{server.add_insecure_port('127.0.0.1:0')}"
        server.start()
        try:
            summary = runner_for(path, address, stage_timeout_s=0.3, patience_s=1).run()
        finally:
            server.stop(0).wait()
    assert (summary.state, len(summary.stages)) == ("interrupted", 1)
    assert "did not answer stage 1 within 0.3 s" in summary.message


def test_a_reply_that_drips_does_not_hold_the_run(path):
    dripped = []

    def drip(messages):
        yield messages[0].SerializeToString()
        chunk = messages[1].chunk
        chunk.count, chunk.data = 1, chunk.data[:4]
        for chunk.offset in range(200):
            dripped.append(time.sleep(0.2))
            yield messages[1].SerializeToString()

    sensor = SpoilingSensor()
    sensor.on_acquire = drip
    with sensor.start() as address:
        summary = runner_for(path, address, ONE_STAGE, stage_timeout_s=1, patience_s=1).run()
    assert (summary.state, len(dripped) < 150) == ("interrupted", True)
    assert "did not answer stage 1" in summary.message

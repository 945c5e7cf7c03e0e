"""One run against a sensor on real gRPC, with each thing that can go wrong."""

import shutil
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import grpc
import numpy as np
import pytest

from dwell_api import stages, wire
from dwell_api.errors import DwellError, InputError
from dwell_api.model import Georeference, Limits, Returns
from dwell_api.v1 import sensor_pb2 as pb
from dwell_api.v1 import sensor_pb2_grpc
from dwellctl.engine.loop import Loop
from dwellctl.links.link import CallError, Link, SensorClient, stage_deadline_s
from dwellctl.results.result import Result
from dwellctl.runs.file.run_file import RunFile
from dwellctl.runs.session import Session
from scripts.faults.proxy import Proxy
from tests.runs.parts import (
    BUDGET,
    FIELD,
    SETTINGS,
    WAIT_S,
    HalfOnAbort,
    Hold,
    Radar,
    runner_for,
    running,
    undisturbed,
)


@pytest.fixture
def path(tmp_path):
    return tmp_path / "run.sqlite"


def port(server):
    return int(server.address.rpartition(":")[2])


def assert_undisturbed(path, radar):
    result = Result.load(path)
    assert (result.summary.state, result.summary.pulses_total) == ("completed", BUDGET)
    assert result.image.tobytes() == undisturbed().image().tobytes()
    assert radar.fired == [1, 2, 3, 4]


def test_progress_tells_of_each_state_and_stage(path):
    seen, radar = [], Radar()

    def on_progress(summary):
        seen.append((summary.state, len(summary.stages)))

    with radar.start() as server:
        runner_for(path, server.address, on_progress=on_progress).run()
    assert seen == [("queued", 0), *(("running", done) for done in range(5)), ("completed", 4)]
    assert_undisturbed(path, radar)


def test_pause_waits_for_the_stage_and_frees_the_sensor(path, tmp_path):
    radar = Radar({2: (hold := Hold())})
    with radar.start() as server:
        with running(driver := runner_for(path, server.address)) as future:
            assert hold.reached.wait(WAIT_S)
            driver.pause()
            hold.let_go.set()
            summary = future.result()
        assert (summary.state, len(summary.stages)) == ("paused", 2)
        assert not radar.aborted.is_set()
        with Link(SensorClient(server.address)) as link:
            link.reserve("another", WAIT_S)
            link.release("another", 0, WAIT_S)
        runner_for(path, server.address).run()
    assert_undisturbed(path, radar)


@pytest.mark.parametrize(("stage", "stages"), [(2, [1, 2, 3, 4]), (4, [1, 2, 3, 4, 5])])
def test_interrupt_keeps_what_fired_and_resume_spends_the_rest(path, stage, stages):
    radar = Radar({stage: (hold := HalfOnAbort())})
    with radar.start() as server:
        with running(driver := runner_for(path, server.address)) as future:
            assert hold.reached.wait(WAIT_S)
            driver.interrupt()
            summary = future.result()
        assert (summary.state, summary.stages[-1].pulses) == ("interrupted", hold.count)
        assert Result.load(path).pulses.sum() == summary.pulses_total
        assert runner_for(path, server.address).run().state == "completed"
    assert (Result.load(path).pulses.sum(), radar.fired) == (BUDGET, stages)


def test_cancel_is_final_and_the_next_run_is_clean(path, tmp_path):
    radar = Radar({4: (hold := HalfOnAbort())})
    with radar.start() as server:
        with running(driver := runner_for(path, server.address)) as future:
            assert hold.reached.wait(WAIT_S)
            driver.cancel()
            assert future.result().state == "cancelled"
        assert Result.load(path).pulses.sum() == future.result().pulses_total < BUDGET
        with pytest.raises(InputError, match="cancelled"):
            Session.resume(path)
        radar.tricks, radar.fired = {}, []
        runner_for(tmp_path / "next", server.address).run()
    assert_undisturbed(tmp_path / "next", radar)


@pytest.mark.parametrize("stop", ["interrupt", "cancel"])
@pytest.mark.slow
def test_a_sensor_that_ignores_the_abort_does_not_hold_up_the_stop(path, stop):
    radar = Radar({2: (hold := Hold())})
    with radar.start() as server:
        with running(driver := runner_for(path, server.address)) as future:
            assert hold.reached.wait(WAIT_S)
            getattr(driver, stop)()
            summary = future.result()
        hold.let_go.set()
        assert "may still be firing" in summary.message
        if stop == "cancel":
            assert [stage.lost for stage in summary.stages] == [False, True]
        else:
            runner_for(path, server.address).run()
            assert_undisturbed(path, radar)


@pytest.mark.parametrize(
    ("stop", "state"), [("pause", "paused"), ("interrupt", "interrupted"), ("cancel", "cancelled")]
)
def test_a_stop_before_the_start_fires_nothing(path, stop, state):
    with (radar := Radar()).start() as server:
        getattr(driver := runner_for(path, server.address), stop)()
        assert (driver.run().state, radar.fired) == (state, [])


@pytest.mark.parametrize("sent", [True, False])
def test_cancelling_a_dead_controllers_run_learns_whether_its_stage_fired(path, sent):
    with (radar := Radar()).start() as server, Link(SensorClient(server.address)) as link:
        with Session.create(path, link.describe(WAIT_S), SETTINGS) as session:
            instance = link.reserve(session.run_id, WAIT_S).instance_id
            allocation = session.ask(instance)
            if sent:
                link.acquire(allocation, instance, FIELD.values.shape, WAIT_S)
        (driver := runner_for(path, server.address)).cancel()
        summary = driver.run()
    assert radar.fired == [stage.stage for stage in summary.stages] == [1] * sent
    assert (summary.state, summary.pulses_lost) == ("cancelled", 0)
    with RunFile.open(path) as file:
        assert file.pending() is None


def test_a_run_waits_for_a_busy_sensor(path):
    waiting, radar = threading.Event(), Radar()

    def on_progress(summary):
        if summary.state == "queued" and "(run another)" in summary.message:
            waiting.set()

    with radar.start() as server, Link(SensorClient(server.address)) as link:
        link.reserve("another", WAIT_S)
        with running(runner_for(path, server.address, on_progress=on_progress)) as future:
            assert waiting.wait(WAIT_S)
            assert radar.fired == []
            link.release("another", 0, WAIT_S)
            future.result()
    assert_undisturbed(path, radar)


@pytest.mark.slow
def test_the_lease_outlasts_a_long_decision(path, monkeypatch):
    monkeypatch.setattr(stages, "DEFAULT_LEASE_S", 1.5)
    radar, refusals = Radar(), []

    def on_progress(summary):
        if len(summary.stages) == 1:
            time.sleep(3)
            with pytest.raises(CallError) as refusal:
                link.reserve("another", WAIT_S)
            refusals.append(refusal.value.code)

    with radar.start() as server, Link(SensorClient(server.address)) as link:
        runner_for(path, server.address, on_progress=on_progress).run()
    assert refusals == [grpc.StatusCode.FAILED_PRECONDITION]


def test_a_lost_lease_is_taken_again(path):
    def on_progress(summary):
        link.release(summary.run_id, 0, WAIT_S)

    with (radar := Radar()).start() as server, Link(SensorClient(server.address)) as link:
        runner_for(path, server.address, on_progress=on_progress).run()
    assert_undisturbed(path, radar)


def restart_in_stage_2(path, second):
    first = Radar({2: (hold := Hold())})
    with first.start() as old, second.start() as new, Proxy(port(old)) as proxy:
        with running(runner_for(path, proxy.address)) as future:
            assert hold.reached.wait(WAIT_S)
            proxy.target = port(new)
            proxy.cut("reset")
            proxy.mend()
            summary = future.result()
        hold.let_go.set()
    return summary


def test_a_restart_loses_one_stage_and_the_run_goes_on(path):
    summary = restart_in_stage_2(path, second := Radar())
    assert (summary.state, summary.pulses_total, second.fired) == ("completed", BUDGET, [3, 4])
    assert [stage.lost for stage in summary.stages] == [False, True, False, False]
    assert Result.load(path).pulses.sum() == BUDGET - summary.pulses_lost
    assert any("Stage 2 was lost" in warning for warning in summary.warnings)


@pytest.mark.parametrize(
    ("options", "change"),
    [
        ({"scene": FIELD.values[:50]}, "its grid is 50 x 64, not 56 x 64"),
        ({"limits": Limits(forbidden=FIELD.targets)}, "forbidden cells"),
        ({"kinds": ("dwell",)}, "does not take pulses"),
    ],
)
def test_a_sensor_that_comes_back_changed_is_not_fired(path, options, change):
    summary = restart_in_stage_2(path, second := Radar(**options))
    assert (summary.state, second.fired) == ("failed", [])
    assert change in summary.message


@pytest.mark.parametrize(("cut", "message"), [("silent", "silent for 1 s"), ("reset", "reach")])
@pytest.mark.slow
def test_a_sensor_with_no_deadline_is_missed_once_patience_runs_out(path, cut, message):
    radar = Radar({2: (hold := Hold())})
    with radar.start() as server, Proxy(port(server)) as proxy:
        with running(runner_for(path, proxy.address, patience_s=1)) as future:
            assert hold.reached.wait(WAIT_S)
            proxy.cut(cut)
            summary = future.result()
        assert summary.state == "interrupted"
        assert message in summary.message
        hold.let_go.set()
        runner_for(path, server.address).run()
    assert_undisturbed(path, radar)


@pytest.mark.slow
def test_each_cut_in_a_long_stage_gets_its_own_patience(path):
    radar = Radar({2: (hold := Hold())})
    with radar.start() as server, Proxy(port(server)) as proxy:
        with running(runner_for(path, proxy.address, patience_s=2, stage_timeout_s=99)) as future:
            assert hold.reached.wait(WAIT_S)
            for quiet_s in (3, 0):
                proxy.cut("reset")
                proxy.mend()
                time.sleep(quiet_s)
            hold.let_go.set()
            future.result()
        assert_undisturbed(path, radar)


def test_the_deadline_follows_the_pulse_rate_unless_the_user_sets_one():
    radar = Radar(limits=Limits(pulse_rate_hz=10))
    allocation = replace(Loop(radar.description, SETTINGS).ask(), total=800)
    assert stage_deadline_s(allocation) == pytest.approx(1.25 * 80 + 10, abs=0.01)
    assert stage_deadline_s(allocation, 3) == 3
    assert stage_deadline_s(replace(allocation, pulse_interval_s=None)) is None


def overheat(radar, allocation):
    raise DwellError("the amplifier is too hot")


@pytest.mark.parametrize(
    ("trick", "message"),
    [
        (lambda _, a: Returns(means=np.full(a.pulses.shape, np.nan)), "not finite"),
        (lambda _, a: Returns(means=-np.ones(a.pulses.shape)), "negative"),
        (lambda _, a: Returns(means=np.ones((3, 3))), "shape"),
        (lambda _, a: Returns(), "no means"),
        (lambda _, a: Returns(means=np.ones(a.pulses.shape), pulses=a.pulses + 1), "more pulses"),
        (overheat, "too hot"),
    ],
)
def test_a_bad_stage_fails_the_run_and_is_not_fired_again(path, trick, message):
    with (radar := Radar({2: trick})).start() as server:
        summary = runner_for(path, server.address).run()
        assert (summary.state, radar.fired) == ("failed", [1, 2])
        assert message in summary.message
        assert np.isfinite(Result.load(path).image).all()
        summary = runner_for(path, server.address).run()
    assert (summary.state, summary.pulses_total, radar.fired) == ("completed", BUDGET, [1, 2, 3, 4])


def test_an_old_copy_of_a_run_stops_at_the_first_stage_that_the_sensor_has_served(path, tmp_path):
    with (radar := Radar()).start() as server:
        driver = runner_for(path, server.address)
        driver.pause()
        driver.run()
        old = shutil.copy(path, tmp_path / "old.sqlite")
        runner_for(path, server.address).run()
        summary = runner_for(old, server.address).run()
    assert (summary.state, len(summary.stages)) == ("failed", 1)
    assert "resume the newest copy" in summary.message
    assert_undisturbed(path, radar)


def test_a_georeference_with_nan_is_not_taken_for_a_change(path):
    radar = Radar(georeference=Georeference(pixel_scale=(1.0, 1.0, float("nan"))))
    with radar.start() as server:
        runner_for(path, server.address).run()
    assert_undisturbed(path, radar)


def test_a_refused_stage_costs_nothing(path):
    def refuse(allocation):
        if allocation.stage == 2:
            raise InputError("the radome is open")

    radar = Radar()
    radar.check = refuse
    with radar.start() as server:
        summary = runner_for(path, server.address).run()
    assert (summary.state, len(summary.stages)) == ("failed", 1)
    assert "the radome is open" in summary.message
    del radar.check
    with radar.start() as restarted:
        runner_for(path, restarted.address).run()
    assert_undisturbed(path, radar)


class Stock(sensor_pb2_grpc.SensorServiceServicer):
    """A sensor on a default gRPC server, with plain arrays. `spoil` alters its answers' parts."""

    def __init__(self, spoil):
        self.radar, self.spoil = Radar(), spoil

    def Describe(self, request, context):
        parts = list(
            wire.encode_description(self.radar.description, compact=False, instance_id="a")
        )
        parts[0].reads_compact_arrays = False
        return wire.wrap(pb.DescribeResponse, parts)

    def Reserve(self, request, context):
        return pb.ReserveResponse(instance_id="a", lease_s=15)

    def Release(self, request, context):
        return pb.ReleaseResponse()

    def Acquire(self, requests, context):
        allocation = wire.decode_allocation(wire.unwrap(requests), FIELD.values.shape)
        parts = list(wire.encode_returns(self.radar.acquire(allocation), compact=False))
        return wire.wrap(pb.AcquireResponse, self.spoil(parts))


def oversized(parts):
    parts[1].data = bytes(5 * 2**20)
    return parts


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (list, ""),
        (lambda parts: [], "empty"),
        (lambda parts: parts[:1], "stream ended"),
        (lambda parts: parts[::-1], "out of place"),
        (oversized, "over 4 MiB"),
    ],
)
def test_a_stock_server_is_driven_and_its_malformed_answers_are_refused(path, spoil, message):
    with ThreadPoolExecutor(2) as threads:
        server = grpc.server(threads)
        sensor_pb2_grpc.add_SensorServiceServicer_to_server(stock := Stock(spoil), server)
        address = f"127.0.0.1:{server.add_insecure_port('127.0.0.1:0')}"
        server.start()
        try:
            summary = runner_for(path, address).run()
        finally:
            server.stop(0).wait()
    assert message in summary.message
    assert summary.state == ("failed" if message else "completed")
    assert stock.radar.fired == ([1] if message else [1, 2, 3, 4])

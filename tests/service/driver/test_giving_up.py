"""Whenever the controller gives up, the radar stops, or the user is told that it may not have."""

import asyncio
import subprocess
import sys
import threading

import pytest

import dwellctl
from dwell_api.errors import DwellError
from dwell_api.model import Returns
from dwell_api.transport import split_address
from dwellctl.links.link import Link, SensorClient
from dwellctl.results.result import Result
from dwellctl.runs.file.run_file import RunFile, StorageError
from dwellctl.runs.summary import NO_RETURNS
from dwellctl.service.driver.embedded import run_async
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
)


@pytest.fixture
def path(tmp_path):
    return tmp_path / "run.sqlite"


def assert_resume_spends_the_rest(path, server, radar):
    assert runner_for(path, server.address).run().state == "completed"
    assert Result.load(path).pulses.sum() == BUDGET
    assert radar.fired == sorted(set(radar.fired))


@pytest.mark.parametrize("stage", [1, 4])
def test_a_late_stage_is_aborted_and_what_it_fired_is_kept(path, stage):
    radar = Radar()
    with radar.start() as server:
        # Only the late stage gets the short deadline, so that a busy machine makes no other late.
        driver = runner_for(
            path, server.address, on_progress=lambda run: len(run.stages) == stage - 1 and pause()
        )
        pause = driver.pause
        driver.run()
        radar.tricks[stage] = hold = HalfOnAbort()
        summary = runner_for(path, server.address, stage_timeout_s=0.5).run()
        assert (summary.state, summary.stages[-1].pulses) == ("interrupted", hold.count)
        assert f"did not answer stage {stage} within 0.5 s" in summary.message
        assert "may still be firing" not in summary.message
        assert_resume_spends_the_rest(path, server, radar)


@pytest.mark.slow
def test_a_late_stage_that_ignores_the_abort_is_reported_and_collected_on_resume(path):
    radar = Radar({1: (hold := Hold())})
    with radar.start() as server:
        summary = runner_for(path, server.address, stage_timeout_s=0.3).run()
        assert (summary.state, radar.aborted.is_set()) == ("interrupted", True)
        assert f"may still be firing: stop it with 'dwellctl abort --sensor {server.address}'" in (
            summary.message
        )
        hold.let_go.set()
        assert_resume_spends_the_rest(path, server, radar)


@pytest.mark.slow
def test_a_last_stage_that_was_stopped_by_hand_leaves_its_rest_to_resume(path):
    radar = Radar({4: (hold := HalfOnAbort())})
    with radar.start() as server, Proxy(split_address(server.address)[1]) as proxy:
        with running(runner_for(path, proxy.address, patience_s=0.5)) as future:
            assert hold.reached.wait(WAIT_S)
            proxy.cut("reset")
            summary = future.result()
        assert f"dwellctl abort --sensor {proxy.address}" in summary.message
        with Link(SensorClient(server.address)) as link:
            link.abort(summary.run_id, WAIT_S)
        assert_resume_spends_the_rest(path, server, radar)


@pytest.mark.slow
def test_a_sensor_that_ends_in_the_last_stage_does_not_complete_the_run(path):
    radar = Radar({4: (hold := HalfOnAbort())})
    with radar.start() as server, running(runner_for(path, server.address, patience_s=0.3)) as run:
        assert hold.reached.wait(WAIT_S)
        server.stop()
        summary = run.result()
    assert (summary.state, summary.stages[-1].pulses) == ("interrupted", hold.count)
    with radar.start() as server:
        assert runner_for(path, server.address).run().pulses_total == BUDGET


def test_the_abort_gets_through_though_every_old_connection_is_dead(path):
    radar = Radar({2: (hold := HalfOnAbort())})
    with radar.start() as server, Proxy(split_address(server.address)[1]) as proxy:
        with running(driver := runner_for(path, proxy.address)) as future:
            assert hold.reached.wait(WAIT_S)
            proxy.cut("silent")
            proxy.mend()
            driver.interrupt()
            summary = future.result()
        assert (summary.message, summary.stages[-1].pulses) == ("", hold.count)


@pytest.mark.parametrize(
    ("error", "state"),
    [(ZeroDivisionError, "failed"), (MemoryError, "interrupted"), (StorageError, "interrupted")],
)
def test_an_error_of_the_controller_in_mid_stage_aborts_it(path, monkeypatch, error, state):
    radar = Radar({1: (hold := HalfOnAbort())})

    def break_once(link, call, *_, **__):
        monkeypatch.undo()
        call.fire()
        assert hold.reached.wait(WAIT_S)
        raise error

    monkeypatch.setattr(Link, "finish_stage", break_once)
    with radar.start() as server:
        summary = runner_for(path, server.address).run()
        assert (summary.state, summary.pulses_total) == (state, hold.count)
        assert_resume_spends_the_rest(path, server, radar)


def test_a_stage_whose_sync_fails_never_fires(path, monkeypatch):
    add_allocation, radar = RunFile.add_allocation, Radar()

    def fail_in_the_commit(file, allocation, *rest):
        add_allocation(file, allocation, *rest)
        if allocation.stage == 3:
            for statement in (
                "CREATE TABLE parent (id PRIMARY KEY)",
                "CREATE TABLE child (id REFERENCES parent DEFERRABLE INITIALLY DEFERRED)",
                "INSERT INTO child VALUES (1)",
            ):
                file._database.execute(statement)

    monkeypatch.setattr(RunFile, "add_allocation", fail_in_the_commit)
    with radar.start() as server:
        driver = runner_for(path, server.address)
        driver._session.file._database.execute("PRAGMA foreign_keys = ON")
        assert driver.run().state.resumable
        assert radar.fired == [1, 2]
        monkeypatch.undo()
        assert_resume_spends_the_rest(path, server, radar)


@pytest.mark.parametrize("error", [RuntimeError, SystemExit])
@pytest.mark.parametrize("stages", [0, 2, 4])
def test_an_exception_in_on_progress_stops_the_run_and_reaches_the_caller(path, stages, error):
    def watch(summary):
        if len(summary.stages) == stages:
            raise error("amplifier too hot")

    with (radar := Radar()).start() as server:
        with pytest.raises(error, match="amplifier too hot") as caught:
            dwellctl.run(server.address, SETTINGS, run_file=path, on_progress=watch)
        assert len(radar.fired) == stages
        assert str(path) in caught.value.__notes__[0]
        assert_resume_spends_the_rest(path, server, radar)


@pytest.mark.parametrize("when", ["before", "in a stage", "in on_progress"])
def test_a_run_is_cancelled_by_an_event(path, when):
    cancel, hold = threading.Event(), HalfOnAbort()
    radar = Radar({2: lambda *stage: cancel.set() or hold(*stage)})
    watch = (lambda run: run.stages and cancel.set()) if when == "in on_progress" else None
    if when == "before":
        cancel.set()
    with radar.start() as server:
        with pytest.raises(DwellError, match="interrupted; carry on with 'dwellctl resume"):
            dwellctl.run(server.address, SETTINGS, run_file=path, on_progress=watch, cancel=cancel)
        assert radar.fired == {"before": [], "in a stage": [1, 2], "in on_progress": [1]}[when]
        radar.tricks = {}
        assert_resume_spends_the_rest(path, server, radar)


@pytest.mark.parametrize("how", ["twice", "by the loop's end"])
def test_cancelling_a_task_stops_the_radar_before_the_task_ends(path, how):
    radar = Radar({2: (hold := HalfOnAbort())})

    async def cancel_in_stage_2(address):
        task = asyncio.create_task(run_async(address, SETTINGS, run_file=path))
        assert await asyncio.to_thread(hold.reached.wait, WAIT_S)
        if how == "twice":
            for _ in range(2):
                task.cancel()
                await asyncio.sleep(0)
            with pytest.raises(asyncio.CancelledError, match="dwellctl resume"):
                await task

    with radar.start() as server:
        asyncio.run(cancel_in_stage_2(server.address))
        summary = Result.load(path).summary
        assert (summary.state, summary.stages[-1].pulses) == ("interrupted", hold.count)
        radar.tricks = {}
        assert asyncio.run(run_async(server.address, SETTINGS)).pulses.sum() == BUDGET


@pytest.mark.slow
def test_the_main_threads_end_stops_a_run_on_another(path):
    code = """
import sys, threading, dwellctl
arguments = sys.argv[1], dwellctl.Settings(send="pulses")
threading.Thread(target=dwellctl.run, args=arguments, kwargs={"run_file": sys.argv[2]}).start()
sys.stdin.read()
"""
    with Radar({1: (hold := HalfOnAbort())}).start() as server:
        command = [sys.executable, "-c", code, server.address, path]
        with subprocess.Popen(command, stdin=subprocess.PIPE, stderr=subprocess.PIPE) as script:
            assert hold.reached.wait(WAIT_S)
            assert b"carry on with 'dwellctl resume" in script.communicate(timeout=WAIT_S / 2)[1]
    summary = Result.load(path).summary
    assert (summary.state, summary.pulses_total) == ("interrupted", hold.count)


def overheat(radar, allocation):
    raise DwellError("the amplifier is too hot")


def fire_nothing(radar, allocation):
    return Returns(means=0 * FIELD.values, pulses=0 * allocation.pulses)


@pytest.mark.parametrize("trick", [overheat, fire_nothing])
def test_a_run_with_no_returns_at_all_never_completes(path, trick):
    with Radar(dict.fromkeys(range(1, 5), trick)).start() as server:
        for _ in range(6):
            summary = runner_for(path, server.address).run()
            assert summary.state == "failed"
    assert summary.message == Result.load(path).summary.message == NO_RETURNS

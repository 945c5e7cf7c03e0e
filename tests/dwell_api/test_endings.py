"""However a served sensor or its controller ends, the transmitter is stopped or the user told."""

import multiprocessing
import signal
import threading
from contextlib import contextmanager
from pathlib import Path

import pytest

from dwell_api import InputError, wire
from dwell_api.stages import StageExecutor
from tests.dwell_api.bench import (
    PATIENCE_S,
    Counter,
    calling,
    hold,
    refusal,
    serving,
    stage,
    transmitter,
    until,
)

unix = pytest.mark.skipif(not hasattr(signal, "SIGHUP"), reason="it sends Unix signals")


@pytest.fixture(autouse=True)
def in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@contextmanager
def firing(how):
    """A sensor's process in the middle of a stage, and a wait for that stage's returns."""
    with transmitter(how) as sensor, calling(sensor.address) as caller:
        caller.reserve()
        call = caller.send(stage())
        until(Path("firing").exists)
        assert not Path("aborted").exists()
        yield sensor, lambda: caller.read(call)


@unix
@pytest.mark.parametrize("name", ["SIGHUP", "SIGTERM", "SIGINT", "SIGQUIT"])
@pytest.mark.slow
def test_a_stop_signal_aborts_the_stage_and_delivers_what_fired(name):
    with firing("serve") as (sensor, returns):
        sensor.process.send_signal(getattr(signal, name))
        assert returns().pulses.sum() == 6
        assert sensor.process.wait(PATIENCE_S) == 0
        assert Path("aborted").exists() and "not confirmed" not in sensor.log()


@pytest.mark.parametrize(("how", "status"), [("start", 0), ("start+raises", 1)])
def test_the_interpreters_exit_aborts_the_stage(how, status):
    with firing(how) as (sensor, returns):
        Path("leave").touch()
        assert returns().pulses.sum() == 6
        assert sensor.process.wait(PATIENCE_S) == status and Path("aborted").exists()


def test_an_idle_call_holds_up_neither_an_abort_nor_the_exit():
    with firing("start") as (sensor, _), calling(sensor.address) as caller:
        over = threading.Event()
        cancelled, idle = (caller.stub.Acquire(iter(over.wait, True)) for _ in range(2))
        caller.abort()
        cancelled.cancel()
        Path("leave").touch()
        assert sensor.process.wait(PATIENCE_S) == 0 and not sensor.log()
        assert idle.code().name in ("CANCELLED", "UNAVAILABLE")
        over.set()


@pytest.mark.skipif("fork" not in multiprocessing.get_all_start_methods(), reason="it forks")
def test_the_exit_of_a_drivers_child_aborts_nothing():
    with firing("serve+forks"):
        assert not Path("aborted").exists()


@unix
@pytest.mark.slow
@pytest.mark.parametrize("how", ["blocked", "blocked_check"])
def test_a_blocked_driver_does_not_keep_its_process_alive(how):
    with firing(how) as (sensor, _):
        sensor.process.terminate()
        assert sensor.process.wait(PATIENCE_S) == 1
        assert Path("aborted").exists()
        assert ("the stop is not confirmed" in sensor.log()) == (how == "blocked")


def test_abort_is_called_after_a_driver_fails_and_when_an_idle_sensor_stops():
    sensor, aborts = Counter(), []
    sensor.abort = lambda: aborts.append(sensor.aborted.is_set())
    with sensor.start() as server, calling(server.address) as caller:
        caller.reserve()
        sensor.acquire = lambda _: 1 / 0
        assert refusal(caller.acquire, stage())[0] == "ABORTED" and aborts == [True]
        del sensor.acquire
        assert caller.acquire(stage(number=2)).pulses.all()
        assert server.stop() is True
    assert aborts == [True, False]


def test_an_abort_that_raises_leaves_the_stop_unconfirmed(caplog):
    sensor = Counter()
    sensor.abort = lambda: (sensor.gate.set(), 1 / 0)
    with sensor.start() as server, calling(server.address) as caller:
        caller.reserve()
        hold(sensor, caller, stage())
        assert caller.abort() is True and server.stop() is False
    assert "abort failed: the stop is not confirmed" in caplog.text
    assert sensor.start().stop() is True


def test_a_stage_is_aborted_once_its_controller_is_silent_and_not_before(caplog):
    sensor, now = Counter(), [0.0]
    executor = StageExecutor(sensor, clock=lambda: now[0], stop_after_silence_s=5)
    instance, lease_s = executor.reserve("run", 0)
    sensor.gate.clear()
    started = executor.start(instance, stage(), list(wire.encode_allocation(stage())))
    for now[0] in (4.0, 8.0):
        assert not started.done.wait(0.2)
        executor.reserve("run", 0)
    now[0] = 13.1
    assert started.done.wait(PATIENCE_S) and sensor.aborted.is_set()
    assert lease_s == 5 and "no word from its controller" in caplog.text
    executor.close()


def test_a_served_sensor_stops_after_silence_and_keeps_the_answer():
    sensor = Counter()
    with sensor.start(stop_after_silence_s=2) as server, calling(server.address) as caller:
        caller.reserve()
        hold(sensor, caller, stage()).cancel()
        assert sensor.aborted.wait(PATIENCE_S)
        assert not caller.acquire(stage()).pulses.any() and len(sensor.fired) == 1


@pytest.mark.parametrize("silence", [0, -1, float("nan"), "5"])
def test_a_silence_that_is_no_time_is_refused(silence):
    with pytest.raises(InputError, match="give seconds"):
        Counter().start(stop_after_silence_s=silence)


@pytest.mark.parametrize("taken", [False, True])
def test_a_lease_that_lapses_while_a_request_arrives_serves_unless_it_is_taken(taken):
    sensor, sent, rest, now = Counter(), threading.Event(), threading.Event(), [0.0]
    with sensor.start() as server, calling(server.address) as caller:
        executor, find = server._executor, server._executor.find
        executor._clock = lambda: now[0]
        executor.find = lambda *name: (find(*name), sent.set())[0]
        caller.reserve(lease_s=10)
        header, *chunks = caller.messages(stage())

        def slowly():
            yield header
            rest.wait(PATIENCE_S)
            yield from chunks

        call = caller.stub.Acquire(slowly())
        assert sent.wait(PATIENCE_S)
        now[0] = 100
        if taken:
            caller.reserve("other")
        rest.set()
        assert refusal(list, call)[0] == "FAILED_PRECONDITION" if taken else list(call)
    assert len(sensor.fired) == (not taken)


def test_a_refused_lease_names_the_run_that_has_the_sensor():
    with serving(Counter()) as caller:
        caller.reserve("night-shift")
        assert "(run night-shift)" in refusal(caller.reserve, "mine")[1]

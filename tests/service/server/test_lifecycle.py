"""Stopping and restarting the controller."""

import resource
import signal
import time

import numpy as np
import pytest

from dwell_api import DwellError
from dwellctl import Client, RunState, replay
from dwellctl.cli.main import main
from tests.service.server.sensors import BUDGET, SETTINGS, WAIT_S, GatedRadar, refused


@pytest.mark.slow
def test_a_restart_lists_the_old_runs_and_fires_nothing_until_one_is_resumed(
    start_controller, radar, expected
):
    other = GatedRadar()
    with other.start() as second:
        controller = start_controller(
            "--sensor", f"radar={radar.address}", "--sensor", f"other={second.address}"
        )
        with Client(controller.address, timeout_s=60) as client:
            client.wait(client.start("radar", SETTINGS, run_id="done").run_id)
            with radar.holding(2) as reached, other.holding(1) as other_reached:
                client.start("radar", SETTINGS, run_id="firing")
                client.start("radar", SETTINGS, run_id="waiting")
                client.start("other", SETTINGS, run_id="unwanted")
                reached()
                other_reached()
                controller.restart()
                with Client(controller.address, timeout_s=60) as fresh:
                    assert [(run.run_id, run.state) for run in fresh.runs()] == [
                        *((name, "interrupted") for name in ("unwanted", "waiting", "firing")),
                        ("done", "completed"),
                    ]
                    assert fresh.start("radar", SETTINGS, run_id="waiting").state == "interrupted"
                    assert not any(sensor.running for sensor in fresh.sensors())
                    cancelled = fresh.cancel("unwanted")
                    assert (cancelled.state, cancelled.pulses_total) == ("cancelled", 0)
                    assert other.aborts == 1

    with Client(controller.address, timeout_s=60) as client:
        client.resume("firing")
        assert client.wait("firing").state is RunState.COMPLETED
        np.testing.assert_array_equal(client.result("firing").image, expected.image())
    assert [stage for stage, _ in radar.fired["firing"]] == [1, 2, 3]
    assert "waiting" not in radar.fired


@pytest.mark.slow
def test_a_full_disk_stops_a_run_cleanly_and_it_can_be_resumed(start_controller, radar, expected):
    if not hasattr(resource, "prlimit"):
        pytest.skip("this system can't limit another process's files")
    controller = start_controller("--sensor", f"radar={radar.address}")
    room = resource.prlimit(controller.pid, resource.RLIMIT_FSIZE)
    with Client(controller.address, timeout_s=60) as client:
        with radar.holding(2) as reached:
            client.start("radar", SETTINGS, run_id="r")
            reached()
            resource.prlimit(controller.pid, resource.RLIMIT_FSIZE, (4096, room[1]))
        run = client.wait("r")
        assert (run.state, len(run.stages), client.get("r")) == ("interrupted", 1, run)
        assert "disk space" in run.message
        with refused("RESOURCE_EXHAUSTED", "space"):
            client.start("radar", SETTINGS)
        resource.prlimit(controller.pid, resource.RLIMIT_FSIZE, room)
        client.resume("r")
        assert client.wait("r").state is RunState.COMPLETED
        np.testing.assert_array_equal(client.result("r").image, expected.image())
        assert len(client.runs()) == 1
    assert [stage for stage, _ in radar.fired["r"]] == [1, 2, 3]


@pytest.mark.slow
def test_a_watch_outlasts_its_deadline_but_not_a_frozen_controller(client, served):
    with (
        Client(served.process.address, timeout_s=2) as impatient,
        served.radar.holding(1) as reached,
    ):
        run_id = client.start("radar", SETTINGS).run_id
        reached()
        news = impatient.watch(run_id)
        next(news)
        time.sleep(2.1)  # The first call's deadline passes.
        client.cancel(run_id)
        assert list(news)[-1].state is RunState.CANCELLED
        served.process.process.send_signal(signal.SIGSTOP)
        try:
            with refused("DEADLINE_EXCEEDED", "did not answer"):
                impatient.wait(run_id)
        finally:
            served.process.process.send_signal(signal.SIGCONT)


@pytest.mark.slow
def test_signals_abort_the_sensor_and_leave_runs_that_can_be_resumed(
    start_controller, radar, tmp_path
):
    arguments = ("--data", tmp_path, "--sensor", f"radar={radar.address}")
    controller = start_controller(*arguments)
    with pytest.raises(DwellError, match="another controller is serving"):
        start_controller(*arguments)
    with Client(controller.address, timeout_s=60) as client, radar.holding(2) as reached:
        client.start("radar", SETTINGS, run_id="firing")
        client.start("radar", SETTINGS, run_id="waiting")
        client.start(radar.description, SETTINGS, run_id="dialled")
        client.ask("dialled", "a")
        watchers = [client.watch(name) for name in ("firing", "waiting", "dialled")]
        assert all(next(watcher).state.active for watcher in watchers)
        reached()
        controller.process.send_signal(signal.SIGINT)
        assert [list(watcher)[-1].state for watcher in watchers] == ["interrupted"] * 3
        assert controller.process.wait(WAIT_S) == 0
    assert radar.aborts == 1
    assert "waiting" not in radar.fired
    assert "Traceback" not in controller.log()
    assert sorted(path.name for path in tmp_path.rglob("*")) == [
        *("dialled.sqlite", "firing.sqlite", "runs", "waiting.sqlite")
    ]

    controller = start_controller(*arguments)
    with Client(controller.address, timeout_s=60) as client:
        client.resume("firing")
        assert client.wait("firing").pulses_total == BUDGET
    assert sum(pulses for _, pulses in radar.fired["firing"]) == BUDGET
    controller.stop()
    assert controller.process.returncode == 0

    with Client(start_controller("--data", tmp_path).address, timeout_s=60) as client:
        with refused("FAILED_PRECONDITION", "no sensor 'radar'"):
            client.resume("waiting")
        assert client.cancel("dialled").stages[0].lost


@pytest.mark.slow
def test_after_a_crash_a_firing_radar_is_warned_of_and_pause_now_stops_it(
    start_controller, radar, capsys
):
    controller = start_controller("--sensor", f"radar={radar.address}")
    with Client(controller.address, timeout_s=60) as client, radar.holding(2) as reached:
        client.start("radar", SETTINGS, run_id="r")
        reached()
        controller.restart()
        assert main(["runs", "--controller", controller.address]) == 0
        assert "run r: Stage 2 may have fired" in capsys.readouterr().err
        assert main(["pause", "r", "--now", "--controller", controller.address]) == 0
        assert "may have fired" not in capsys.readouterr().err
        assert (radar.aborts, radar.fired["r"][-1]) == (1, (2, 0))


@pytest.mark.slow
def test_a_completed_run_is_fetched_from_a_full_disk(start_controller, radar, expected, tmp_path):
    if not hasattr(resource, "prlimit"):
        pytest.skip("this system can't limit another process's files")
    controller = start_controller("--sensor", f"radar={radar.address}")
    with Client(controller.address, timeout_s=60) as client:
        client.wait(client.start("radar", SETTINGS, run_id="r").run_id)
        resource.prlimit(controller.pid, resource.RLIMIT_FSIZE, (4096, 4096))
        np.testing.assert_array_equal(client.result("r").image, expected.image())
        client.download("r", tmp_path / "run.sqlite")
    np.testing.assert_array_equal(replay(tmp_path / "run.sqlite").image, expected.image())

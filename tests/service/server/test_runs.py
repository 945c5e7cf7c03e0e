"""Starting, following, stopping and fetching runs on sensors that the controller dials."""

import dataclasses
import re
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from grpc_health.v1 import health_pb2, health_pb2_grpc
from grpc_reflection.v1alpha.proto_reflection_descriptor_database import (
    ProtoReflectionDescriptorDatabase,
)

from dwell_api import InputError
from dwell_api.v1 import array_pb2
from dwell_api.v1 import controller_pb2 as pb
from dwell_api.v1.controller_pb2_grpc import ControllerServiceStub
from dwellctl import Result, RunState, Settings
from dwellctl.cli.main import main
from tests.service.server.sensors import BUDGET, SETTINGS, SHAPE, TEMPLATE, refused, undisturbed


def finished(client, settings=SETTINGS, sensor="radar"):
    run = client.wait(client.start(sensor, settings).run_id)
    assert run.state is RunState.COMPLETED, run.message
    return run


@pytest.mark.parametrize(
    "settings",
    [
        dataclasses.replace(SETTINGS, send="dwell"),
        dataclasses.replace(SETTINGS, template=TEMPLATE[:3], prior_map=np.full(SHAPE, 0.02)),
    ],
)
def test_a_served_run_gives_the_loops_own_result(client, served, settings, tmp_path):
    run, loop = finished(client, settings), undisturbed(settings)
    assert run.pulses_total == BUDGET == sum(n for _, n in served.radar.fired[run.run_id])
    client.download(run.run_id, tmp_path / "run.sqlite")
    for result in (client.result(run.run_id), Result.load(tmp_path / "run.sqlite")):
        assert result.summary == run == client.get(run.run_id)
        for name in ("image", "pulses", "probability", "standard_error"):
            np.testing.assert_array_equal(getattr(result, name), getattr(loop, name)())
        assert result.effort is None
        assert list(result.detections) == loop.detections() != []
    assert [path.name for path in tmp_path.iterdir()] == ["run.sqlite"]


def test_a_plain_result_needs_nothing_but_bytes(client, channel, expected):
    request = pb.FetchResultRequest(run_id=finished(client).run_id)
    chunks = [each.chunk for each in ControllerServiceStub(channel).FetchResult(request)]
    (image,) = (chunk for chunk in chunks if chunk.name == "image")
    assert (image.type, image.bitmap) == (array_pb2.ELEMENT_TYPE_FLOAT64, b"")
    np.testing.assert_array_equal(np.frombuffer(image.data, "<f8"), expected.image().ravel())


def test_sensors_are_listed_with_their_queues(client, served):
    with served.radar.holding(1) as reached:
        first = client.start("radar", SETTINGS)
        client.start("radar", SETTINGS)
        reached()
        radar, other, down, _ = client.sensors()
    assert (radar.name, radar.reachable, radar.shape) == ("radar", True, SHAPE)
    assert set(radar.kinds) == {"dwell", "pulses"}
    assert (radar.running, radar.queued, other.running, other.queued) == (first.run_id, 1, "", 0)
    assert not down.reachable
    assert "refused" in down.message


def test_runs_queue_on_one_sensor_and_go_side_by_side_on_two(client, served):
    with served.radar.holding(2) as reached:
        ids = [client.start("radar", SETTINGS).run_id for _ in range(3)]
        reached()
        finished(client, sensor="other")
        assert [client.get(each).state for each in ids] == ["running", "queued", "queued"]
        listed = {run.run_id: run.state for run in client.runs()}
        assert listed[ids[2]] == client.result(ids[2]).summary.state == "queued"
    assert [client.wait(each).state for each in ids] == ["completed"] * 3
    assert list(served.radar.fired)[-3:] == ids


def test_starting_is_idempotent(client, served):
    settings = dataclasses.replace(SETTINGS, template=TEMPLATE, target_size=None, name="twice")
    with ThreadPoolExecutor(4) as threads:
        runs = list(threads.map(lambda _: client.start("radar", settings, run_id="once"), range(4)))
    assert len({run.created for run in runs}) == 1
    done = client.wait("once")
    assert client.start("radar", settings, run_id="once") == done
    assert [stage for stage, _ in served.radar.fired["once"]] == [1, 2, 3]
    for sensor, change in (("other", {}), ("radar", {"seed": 1}), ("radar", {"template": None})):
        with refused("ALREADY_EXISTS", "new run id"):
            client.start(sensor, dataclasses.replace(settings, **change), run_id="once")


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"policy": "best"}, "choose one of"),
        ({"policy": "oracle"}, "studies only"),
        ({"pulses": 1e-4}, "budget"),
        ({"template": np.zeros((2, 2))}, "template"),
        ({"template": np.ones((100, 100))}, "template"),
        ({"template": np.ones((2, 2, 2))}, "template"),
        ({"prior_map": np.full((3, 3), 0.1)}, "prior.map"),
        ({"pulses": None, "seconds": 1}, "pulse rate"),
    ],
)
@pytest.mark.slow
def test_a_request_that_cannot_be_met_fires_nothing_and_leaves_no_run(
    client, served, change, cause
):
    with pytest.raises(InputError, match=cause):
        client.start("radar", dataclasses.replace(SETTINGS, **change), run_id="unmet")
    assert "unmet" not in served.radar.fired
    assert not list(served.data.rglob("*unmet*"))
    with refused("NOT_FOUND"):
        client.get("unmet")


def test_only_named_sensors_are_dialled(client, served):
    with refused("NOT_FOUND", "choose one of radar, other, down"):
        client.start(served.radar_address)
    with refused("FAILED_PRECONDITION", "can't reach the sensor"):
        client.start("down")


def test_no_path_is_taken_from_a_client(client, served, tmp_path):
    done = finished(client).run_id
    for run_id in (f"../runs/{done}", str(served.data / "runs" / done), "a\n", "A", "a" * 65, "\0"):
        for call in (client.get, client.wait, client.pause, client.resume, client.cancel):
            with pytest.raises(InputError, match="not a run id"):
                call(run_id)
        with pytest.raises(InputError, match="not a run id"):
            client.start("radar", SETTINGS, run_id=run_id)
        with pytest.raises(InputError, match="not a run id"):
            client.download(run_id, tmp_path / "copy")
    assert not list(tmp_path.iterdir())
    (tmp_path / "schedule.json").write_text("the contents")
    with pytest.raises(InputError, match="schedule") as caught:
        client.start("radar", Settings(schedule=str(tmp_path / "schedule.json")))
    assert "the contents" not in str(caught.value)


def test_a_watcher_hears_each_stage_as_it_ends(client, served, tmp_path):
    with served.radar.holding(3):
        run = client.start("radar", SETTINGS)
        news = client.watch(run.run_id)
        heard = next(each for each in news if len(each.stages) == 2)
        assert heard.state is RunState.RUNNING
        assert client.result(run.run_id).pulses.sum() == heard.pulses_total
        assert heard.warnings == ()
        client.download(run.run_id, tmp_path / "so-far")
        assert "snapshot" in Result.load(tmp_path / "so-far").summary.message
    *_, last = news
    assert (last.state, last.pulses_total) == ("completed", BUDGET)
    assert list(client.watch(run.run_id)) == [last]
    assert f"run {run.run_id}: stage 3" in served.process.log()


def test_pause_waits_for_the_stage_and_resume_changes_nothing(client, served, expected):
    with served.radar.holding(2) as reached:
        run_id = client.start("radar", SETTINGS).run_id
        reached()
        assert client.pause(run_id).state is RunState.RUNNING
        with refused("FAILED_PRECONDITION", "still stopping"):
            client.resume(run_id)
    paused = client.wait(run_id)
    assert (paused.state, len(paused.stages)) == ("paused", 2)
    assert client.pause(run_id) == paused == client.result(run_id).summary
    finished(client)
    assert client.resume(run_id).state is RunState.QUEUED
    assert client.wait(run_id) == client.resume(run_id) == client.cancel(run_id)
    assert [stage for stage, _ in served.radar.fired[run_id]] == [1, 2, 3]
    np.testing.assert_array_equal(client.result(run_id).image, expected.image())


def test_cancel_aborts_the_sensor_and_the_next_run_is_clean(client, served, expected):
    aborts = served.radar.aborts
    with served.radar.holding(2) as reached:
        run_id = client.start("radar", SETTINGS).run_id
        after = client.start("radar", SETTINGS).run_id
        reached()
        cancelled = client.cancel(run_id)
        assert (cancelled.state, served.radar.aborts) == ("cancelled", aborts + 1)
    assert client.cancel(run_id) == cancelled
    assert client.result(run_id).pulses.sum() == cancelled.stages[0].pulses > 0
    with refused("FAILED_PRECONDITION", "final"):
        client.resume(run_id)
    assert client.wait(after).state is RunState.COMPLETED
    np.testing.assert_array_equal(client.result(after).image, expected.image())


def test_a_queued_run_stops_without_touching_the_sensor(client, served):
    with served.radar.holding(1) as reached:
        first, paused, cancelled = (client.start("radar", SETTINGS).run_id for _ in range(3))
        reached()
        assert client.pause(paused).state is RunState.PAUSED
        assert client.cancel(cancelled).state is RunState.CANCELLED
        assert client.resume(paused).state is RunState.QUEUED
        assert client.pause(paused).state is RunState.PAUSED
        assert client.cancel(paused).state is RunState.CANCELLED
    assert client.wait(first).pulses_total == BUDGET
    assert not {paused, cancelled} & set(served.radar.fired)


@pytest.mark.slow
def test_runs_are_listed_newest_first_in_pages(client, channel, served, capsys):
    ids = [finished(client).run_id for _ in range(3)]
    damaged = served.data / "runs" / "damaged.sqlite"
    damaged.write_text("not a database")
    try:
        stub, paged, token = ControllerServiceStub(channel), [], ""
        while not paged or token:
            page = stub.ListRuns(pb.ListRunsRequest(page_size=2, page_token=token))
            paged, token = paged + [run.run_id for run in page.runs], page.next_page_token
        assert paged == [run.run_id for run in client.runs()]
        assert paged[:4] == ["damaged", *ids[::-1]] == [run.run_id for run in client.runs(4)]
        assert main(["runs", "--controller", served.process.address]) == 0
        assert re.search(r"^damaged +damaged ", capsys.readouterr().out, re.MULTILINE)
        with refused("DATA_LOSS", "not a dwellctl run file"):
            client.get("damaged")
    finally:
        damaged.unlink()


def test_health_and_reflection(channel):
    service = "dwell_api.v1.ControllerService"
    for name in ("", service):
        answer = health_pb2_grpc.HealthStub(channel).Check(
            health_pb2.HealthCheckRequest(service=name)
        )
        assert answer.status == health_pb2.HealthCheckResponse.SERVING
    database = ProtoReflectionDescriptorDatabase(channel)
    assert service in database.get_services()
    assert database.FindFileContainingSymbol(service).name == "dwell_api/v1/controller.proto"

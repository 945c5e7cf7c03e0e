"""Spoilt streams from either side get a status code, and harm no other run."""

import threading
from contextlib import contextmanager
from dataclasses import replace

import grpc
import numpy as np
import pytest
from hypothesis import given

from dwell_api import wire
from dwell_api.v1 import controller_pb2 as pb
from dwell_api.v1 import sensor_pb2
from dwell_api.v1.controller_pb2_grpc import ControllerServiceStub
from dwellctl import RunState, Settings
from tests.service.server.damage import chunks, damages, undamaged
from tests.service.server.sensors import SETTINGS, WAIT_S, refused

Code = grpc.StatusCode
ONE_STAGE = Settings(policy="uniform", stages=1, pulses=1)


@pytest.fixture
def bystander(client, served, expected):
    """Around the block, another run is in the middle of a stage, and ends as if alone."""

    @contextmanager
    def bystander():
        with served.radar.holding(2) as reached:
            run_id = client.start("radar", SETTINGS).run_id
            reached()
            yield
        assert client.wait(run_id).state is RunState.COMPLETED
        np.testing.assert_array_equal(client.result(run_id).image, expected.image())

    return bystander


def send(channel, method, data):
    """The code of a call that is sent these bytes."""
    call = channel.stream_stream(f"/dwell_api.v1.ControllerService/{method}")
    answers = call(iter(data), timeout=WAIT_S)
    try:
        list(answers)
    except grpc.RpcError:
        assert answers.details()
    return answers.code()


def refusal_of(data):
    return (
        Code.RESOURCE_EXHAUSTED if max(map(len, data), default=0) > 2**22 else Code.INVALID_ARGUMENT
    )


@pytest.mark.slow
def test_a_spoilt_start_starts_nothing(client, channel, served, bystander):
    def messages():
        run = pb.NewRun(run_id="spoilt", sensor="other", settings={"arrays": ["prior_map"]})
        parts = [pb.StartRunRequest(settings_chunk=chunk) for chunk in chunks("prior_map", 0.01)]
        return [pb.StartRunRequest(run=run), *parts]

    @given(damages())
    def check(damage):
        data = damage(messages())
        assert send(channel, "StartRun", data) == refusal_of(data)
        with refused("NOT_FOUND"):
            client.get("spoilt")

    with bystander():
        check()
    assert "spoilt" not in served.other.fired
    assert send(channel, "StartRun", undamaged(messages())) == Code.OK


def test_spoilt_returns_from_a_client_change_nothing(client, channel, served, bystander):
    run_id = client.start(served.radar.description, SETTINGS).run_id
    client.ask(run_id, "a")

    def messages():
        header = pb.StageReturns(
            run_id=run_id, stage=1, returns=sensor_pb2.Returns(arrays=["means"])
        )
        return list(wire.wrap(pb.TellStageRequest, [header, *chunks("means", 1)]))

    @given(damages())
    def check(damage):
        data = damage(messages())
        assert send(channel, "TellStage", data) == refusal_of(data)
        assert client.get(run_id).stages == ()

    with bystander():
        check()
    assert send(channel, "TellStage", undamaged(messages())) == Code.OK
    assert len(client.get(run_id).stages) == 1


def test_a_spoilt_description_refuses_the_run(client, served, bystander, monkeypatch):
    @given(damages())
    def check(damage):
        monkeypatch.setattr(served.spoiler, "on_describe", damage)
        with refused("FAILED_PRECONDITION"):
            client.start("spoiler", ONE_STAGE)

    with bystander():
        check()


@pytest.mark.slow
def test_spoilt_returns_from_a_sensor_fail_only_its_run(client, served, bystander, monkeypatch):
    assert client.wait(client.start("spoiler", ONE_STAGE).run_id).state is RunState.COMPLETED

    @given(damages())
    def check(damage):
        monkeypatch.setattr(served.spoiler, "on_acquire", damage)
        run = client.wait(client.start("spoiler", ONE_STAGE).run_id)
        assert run.state is RunState.FAILED
        assert run.message
        assert all(stage.lost for stage in run.stages)

    with bystander():
        check()


def test_an_upload_that_stalls_blocks_no_other_run(client, channel, bystander):
    hung_up = threading.Event()

    def stalling():
        largest = sensor_pb2.Description(shape=[8192, 8192], kinds=[1], arrays=["no_data"])
        yield pb.StartRunRequest(run=pb.NewRun(run_id="stalled", dial_in=largest))
        hung_up.wait()

    upload = ControllerServiceStub(channel).StartRun.future(stalling())
    try:
        with bystander():
            assert client.wait(client.start("other", SETTINGS).run_id).state is RunState.COMPLETED
        assert not upload.done()
    finally:
        upload.cancel()
        hung_up.set()
    client.start("other", replace(SETTINGS, template=np.ones((2, 2))))  # Its room is free again.
    with refused("NOT_FOUND"):
        client.get("stalled")


def test_every_method_refuses_bytes_that_are_no_message(channel):
    for method in pb.DESCRIPTOR.services_by_name["ControllerService"].methods:
        assert send(channel, method.name, [b"\xff\xff"]) == Code.INVALID_ARGUMENT
        assert send(channel, method.name, []) == Code.INVALID_ARGUMENT


def test_a_setting_from_a_later_version_is_not_ignored(channel):
    run = pb.NewRun(sensor="other", settings=pb.Settings.FromString(b"\xf8\x06\x01"))
    data = undamaged([pb.StartRunRequest(run=run)])
    assert send(channel, "StartRun", data) == Code.INVALID_ARGUMENT

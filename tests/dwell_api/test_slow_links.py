"""Bytes that are still moving never end a call."""

import queue
import socket
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress

import grpc
import numpy as np
import pytest

from dwell_api import Allocation, Description, Returns, Sensor
from dwell_api.transport import split_address
from dwell_api.v1 import controller_pb2 as pb
from dwell_api.v1 import controller_pb2_grpc
from dwellctl import Client, ControllerError
from tests.dwell_api.bench import PATIENCE_S, calling, stage

pytestmark = pytest.mark.slow

BYTES_A_SECOND = 100_000
SHAPE = (640, 560)


@contextmanager
def relay(address):
    """The address of one slow connection to another, which takes in bytes as fast as they come."""

    def take(source, buffer):
        with suppress(OSError):
            while data := source.recv(BYTES_A_SECOND // 10):
                buffer.put(data)
        buffer.put(b"")

    def give(sink, buffer):
        with suppress(OSError):
            while data := buffer.get():
                sink.sendall(data)
                time.sleep(len(data) / BYTES_A_SECOND)
            sink.shutdown(socket.SHUT_RDWR)

    def join():
        with listener.accept()[0] as near, ThreadPoolExecutor(4) as threads:
            for source, sink in ((near, far), (far, near)):
                buffer = queue.SimpleQueue()
                threads.submit(take, source, buffer)
                threads.submit(give, sink, buffer)

    with (
        socket.create_server(("127.0.0.1", 0)) as listener,
        socket.create_connection(split_address(address)) as far,
    ):
        threading.Thread(target=join, daemon=True).start()
        yield f"127.0.0.1:{listener.getsockname()[1]}"


class Echo(Sensor):
    def acquire(self, allocation):
        return Returns(means=np.full(SHAPE, float(allocation.pulses is not None)))


@pytest.mark.slow
def test_a_grid_that_takes_longer_than_20_seconds_arrives_in_either_direction():
    def mean_return(allocation):
        sensor = Echo(Description(shape=SHAPE, kinds=("dwell", "pulses")))
        with sensor.start() as server, relay(server.address) as slow, calling(slow) as caller:
            caller.reserve()
            return caller.acquire(allocation).means.mean()

    upload = Allocation(run_id="run", stage=1, total=1, effort=np.ones(SHAPE))
    with ThreadPoolExecutor(2) as threads:
        assert list(threads.map(mean_return, (upload, stage(pulses=0, shape=SHAPE)))) == [0, 1]


class Trickle(controller_pb2_grpc.ControllerServiceServicer):
    """Sends a file a byte at a time, and never answers an upload."""

    def FetchRunFile(self, request, context):
        for _ in range(30):
            time.sleep(0.1)
            yield pb.FetchRunFileResponse(data=b"x")
        if request.run_id == "frozen":
            self.TellStage(None, context)

    def TellStage(self, _, context):
        ended = threading.Event()
        context.add_callback(ended.set)
        ended.wait(PATIENCE_S)
        return pb.TellStageResponse()


@pytest.mark.slow
def test_a_clients_transfer_ends_only_when_it_stalls(tmp_path, monkeypatch):
    monkeypatch.setattr("dwell_api.controller_link.LONG_SILENCE_S", 0)
    with ThreadPoolExecutor(4) as threads:
        server = grpc.server(threads)
        controller_pb2_grpc.add_ControllerServiceServicer_to_server(Trickle(), server)
        port = server.add_insecure_port("127.0.0.1:0")
        server.start()
        with Client(f":{port}", timeout_s=2) as client:
            client.download("slow", tmp_path / "slow")
            with pytest.raises(ControllerError, match="did not answer in time"):
                client.download("frozen", tmp_path / "frozen")
            with pytest.raises(ControllerError, match="did not answer in time"):
                client.tell("frozen", 1, Returns(means=np.ones(3)))
        server.stop(0).wait()
    assert [path.read_bytes() for path in tmp_path.iterdir()] == [b"x" * 30]

"""SensorService over gRPC, for any `Sensor`."""

import threading
from collections.abc import Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from itertools import chain
from typing import TypeVar, cast

import grpc
from google.protobuf.message import Message
from grpc_health.v1 import health, health_pb2, health_pb2_grpc
from grpc_reflection.v1alpha import reflection

from dwell_api import wire
from dwell_api.driver import Driver
from dwell_api.errors import ContractError
from dwell_api.model import Allocation
from dwell_api.rules import counts_looks
from dwell_api.stages import Stage, StageExecutor
from dwell_api.status import ABORTED_TRAILER, HALTED_TRAILER, StatusError, to_status
from dwell_api.transport import SERVER_OPTIONS, Tls, listen
from dwell_api.v1 import sensor_pb2 as pb
from dwell_api.v1 import sensor_pb2_grpc

SERVICE = pb.DESCRIPTOR.services_by_name["SensorService"].full_name
# Each open stream holds a thread. The rest are kept for aborts, leases and health checks.
MAX_STREAMS = 48
THREADS = 64
# A request is kept to compare with its retries. One in more pieces than this is encoded afresh.
MAX_STORED_PARTS = 4096
STOP_GRACE_S = 1.0
CUT_SHORT = "the request was cut short or can't be parsed: send it again"

Server = TypeVar("Server", bound="SensorServer")


class SensorServicer(sensor_pb2_grpc.SensorServiceServicer):
    """Turns calls into requests to a StageExecutor, and errors into status codes."""

    def __init__(self, sensor: Driver, executor: StageExecutor) -> None:
        self._description, self._executor = sensor.description, executor
        self._streams = threading.BoundedSemaphore(MAX_STREAMS)
        self._reading: set[grpc.ServicerContext] = set()
        executor.on_close = self._hang_up_on_readers

    def Describe(
        self, request: pb.DescribeRequest, context: grpc.ServicerContext
    ) -> Iterator[pb.DescribeResponse]:
        with _statuses(context), self._stream_slot():
            if counts_looks(self._description) and not request.reads_looks:
                raise StatusError(grpc.StatusCode.FAILED_PRECONDITION, wire.UPGRADE)
            parts = wire.encode_description(
                self._description,
                compact=request.reads_compact_arrays,
                instance_id=self._executor.instance_id,
            )
            header = pb.Description(
                aborts_any_run=True, takes_idle_calls=True, takes_endless_runs=True
            )
            header.MergeFrom(cast(pb.Description, next(parts)))
            yield from wire.wrap(pb.DescribeResponse, chain([header], parts))

    def Reserve(
        self, request: pb.ReserveRequest, context: grpc.ServicerContext
    ) -> pb.ReserveResponse:
        with _statuses(context):
            if request.lifts_halt:  # First, or it could undo an abort of the new lease.
                self._executor.halted.discard(request.run_id)
            instance_id, lease_s = self._executor.reserve(request.run_id, request.lease_s)
        halted = request.run_id in self._executor.halted
        return pb.ReserveResponse(instance_id=instance_id, lease_s=lease_s, halted=halted)

    def Release(
        self, request: pb.ReleaseRequest, context: grpc.ServicerContext
    ) -> pb.ReleaseResponse:
        with _statuses(context):
            self._executor.release(request.run_id, request.recorded_stage)
            self._executor.halted.discard(request.run_id)
        return pb.ReleaseResponse()

    def Abort(self, request: pb.AbortRequest, context: grpc.ServicerContext) -> pb.AbortResponse:
        with _statuses(context):
            if request.any_run:
                run_id, still_firing = self._executor.abort_any()
                return pb.AbortResponse(still_firing=still_firing, run_id=run_id)
            if request.halts:
                self._executor.halt(request.run_id)
            return pb.AbortResponse(still_firing=self._executor.abort(request.run_id))

    def Acquire(
        self, request_iterator: Iterator[pb.AcquireRequest], context: grpc.ServicerContext
    ) -> Iterator[pb.AcquireResponse]:
        decoder, stage = wire.allocation_decoder(self._description.shape), None
        with _statuses(context), self._stream_slot(), ExitStack() as end:
            end.callback(
                lambda: context.set_trailing_metadata(self._trailers(decoder.header, stage))
            )
            self._reading.add(context)
            try:
                stage = self._start(decoder, wire.unwrap(request_iterator), context)
            finally:
                self._reading.discard(context)
            context.send_initial_metadata(())  # During the stage, and not ahead of its answer.
            while context.is_active() and not stage.done.wait(0.25):
                pass
            if not stage.done.is_set():
                return
            if stage.failure:
                raise StatusError(grpc.StatusCode.ABORTED, stage.failure)
            yield from wire.wrap(pb.AcquireResponse, self._answer(stage, decoder.header))

    def _answer(self, stage: Stage, header: pb.Allocation) -> Iterable[Message]:
        """A stage's answer, in a form that the caller has said it reads."""
        compact, scatter = header.reads_compact_arrays, header.reads_scatter
        if compact and (scatter or "deviations" not in cast(pb.Returns, stage.answer[0]).arrays):
            return stage.answer
        try:
            returns = wire.decode_returns(stage.answer, self._description.shape)
        except ContractError as error:
            # INVALID_ARGUMENT would tell the caller that nothing fired.
            raise StatusError(grpc.StatusCode.ABORTED, str(error)) from None
        return wire.encode_returns(returns, compact=compact, scatter=scatter)

    def _start(
        self,
        decoder: wire.Decoder[Allocation],
        parts: Iterator[Message],
        context: grpc.ServicerContext,
    ) -> Stage:
        """Read a request, and return its stage."""
        request: list[Message] = []
        started = None
        for part in parts:
            decoder.add(part)
            if not request:
                # A call that will be refused is refused before it can take any memory.
                header = decoder.header
                started = self._executor.find(header.instance_id, header.run_id, header.stage)
            if len(request) < MAX_STORED_PARTS:
                request.append(part)
        if not context.is_active():
            # gRPC ends the iterator quietly at a message that it can't parse.
            raise ContractError(CUT_SHORT)
        allocation, header = decoder.finish(), decoder.header
        if len(request) == MAX_STORED_PARTS:
            request = list(wire.encode_allocation(allocation))
        if started is None:
            # On a slow link, the renewals queue behind the request itself.
            self._executor.renew(header.run_id)
        return self._executor.start(header.instance_id, allocation, request)

    def _trailers(
        self, header: pb.Allocation | None, stage: Stage | None
    ) -> tuple[tuple[str, str], ...]:
        halted = header is not None and header.run_id in self._executor.halted
        return (HALTED_TRAILER,) * halted + (ABORTED_TRAILER,) * bool(stage and stage.aborted)

    def _hang_up_on_readers(self) -> None:
        """End the calls that have started no stage, which would only hold up the process's end."""
        for context in list(self._reading):
            context.cancel()

    @contextmanager
    def _stream_slot(self) -> Iterator[None]:
        if not self._streams.acquire(blocking=False):
            raise StatusError(
                grpc.StatusCode.RESOURCE_EXHAUSTED,
                f"the sensor has {MAX_STREAMS} streams open: try again later",
            )
        try:
            yield
        finally:
            self._streams.release()


@contextmanager
def _statuses(context: grpc.ServicerContext) -> Iterator[None]:
    try:
        yield
    except Exception as error:
        if isinstance(error, grpc.RpcError):
            error = ContractError(CUT_SHORT)
        context.abort(*to_status(error))


class SensorServer:
    """A sensor that is being served.

    Attributes:
        address: Where it listens, as HOST:PORT.
    """

    def __init__(
        self,
        sensor: Driver,
        address: str,
        tls: Tls | None,
        insecure: bool,
        stop_after_silence_s: float | None = None,
    ) -> None:
        self._threads = ThreadPoolExecutor(THREADS, thread_name_prefix="sensor")
        self._server = grpc.server(self._threads, options=SERVER_OPTIONS)
        self.address = listen(self._server, address, tls, insecure=insecure)
        self._executor = StageExecutor(sensor, stop_after_silence_s=stop_after_silence_s)
        servicer = SensorServicer(sensor, self._executor)
        sensor_pb2_grpc.add_SensorServiceServicer_to_server(servicer, self._server)
        self._health = health.HealthServicer()
        self._health.set(SERVICE, health_pb2.HealthCheckResponse.SERVING)
        health_pb2_grpc.add_HealthServicer_to_server(self._health, self._server)
        services = (SERVICE, health.SERVICE_NAME, reflection.SERVICE_NAME)
        reflection.enable_server_reflection(services, self._server)
        self._server.start()

    def wait(self, timeout_s: float | None = None) -> bool:
        """Block until the server has stopped or the time is up; return whether it has stopped."""
        return not self._server.wait_for_termination(timeout_s)

    def stop(self) -> bool:
        """Abort any stage, give its answer a moment to leave, and stop serving.

        It returns False, and logs an error, if `acquire` and `abort` have not returned within
        3 seconds, or `abort` has raised during a stage.
        """
        self._health.enter_graceful_shutdown()
        stopped = self._executor.close()
        self._server.stop(STOP_GRACE_S if stopped else None).wait(2 * STOP_GRACE_S)
        self._threads.shutdown(wait=False)
        return stopped

    def __enter__(self: Server) -> Server:
        return self

    def __exit__(self, *_: object) -> None:
        self.stop()

"""The calls of `ControllerService` that a dial-in sensor and `dwellctl.Client` share. Private."""

from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from typing import Any, TypeVar, cast

import grpc

from dwell_api import wire
from dwell_api.arrays import encode_array
from dwell_api.errors import ContractError, DwellError, InputError
from dwell_api.model import Allocation, Description, Returns, Site
from dwell_api.rules import counts_looks
from dwell_api.stall import StallWatch
from dwell_api.status import link_fault, one_line
from dwell_api.transport import Tls, open_channel, plain_address
from dwell_api.v1 import controller_pb2 as pb
from dwell_api.v1.controller_pb2_grpc import ControllerServiceStub
from dwell_api.v1.sensor_pb2 import ALLOCATION_KIND_LOOKS

DEFAULT_TIMEOUT_S = 10.0
#: The silence allowed to calls that may compile kernels, replay a run or move a large grid.
LONG_SILENCE_S = 900.0
SETTINGS_ARRAYS = ("template", "prior_map")
#: How releases 0.1 and 0.2 refuse a sensor that `counts_looks`.
_TOO_OLD = ("give one or two dimensions", "the description has no kind of allocation")

Request = TypeVar("Request")


class ControllerError(DwellError):
    """The controller refused a call, or did not answer.

    Attributes:
        code: The call's gRPC status.
    """

    def __init__(self, code: grpc.StatusCode, message: str) -> None:
        super().__init__(message)
        self.code = code


def start_requests(
    run_id: str, sensor: str | Description, settings: Mapping[str, Any]
) -> Iterator[pb.StartRunRequest]:
    """The messages that start a run on a named sensor, or on a described one that dials in.

    `settings` has fields of the `Settings` message, with its arrays by name and `send` as a word.
    """
    known = {*pb.Settings.DESCRIPTOR.fields_by_name, *SETTINGS_ARRAYS} - {"arrays"}
    given = {name: value for name, value in settings.items() if value is not None}
    if unknown := given.keys() - known:
        raise InputError(f"no setting is called {min(unknown)!r}: use {', '.join(sorted(known))}")
    arrays = {name: given.pop(name) for name in SETTINGS_ARRAYS if name in given}
    run = pb.NewRun(run_id=run_id, settings=pb.Settings(arrays=arrays))
    for name, value in given.items():
        try:
            field: dict[str, Any] = {name: wire.KINDS[value] if name == "send" else value}
            if isinstance(value, Site):
                field = {name: vars(value)}
            run.settings.MergeFrom(pb.Settings(**field))
        except (KeyError, TypeError, ValueError):
            raise InputError(f"{name} can't be {value!r}: see the Settings message") from None
    described: Iterator[Any] = iter(())
    if isinstance(sensor, str):
        run.sensor = sensor
    else:
        described = wire.encode_description(sensor)
        run.dial_in.CopyFrom(cast(Any, next(described)))
        if counts_looks(sensor):
            run.dial_in.kinds[:] = [ALLOCATION_KIND_LOOKS]
    yield pb.StartRunRequest(run=run)
    for name, array in arrays.items():
        for chunk in encode_array(name, array, "real"):
            yield pb.StartRunRequest(settings_chunk=chunk)
    for chunk in described:
        yield pb.StartRunRequest(description_chunk=chunk)


class ControllerLink:
    """One connection to a controller. Failed calls raise `InputError` or `ControllerError`.

    Attributes:
        stub: For calls that have no method here.
        timeout_s: How long a quick call may take. A call that moves grids has no deadline, and
            ends only when it stalls.
    """

    def __init__(self, address: str, tls: Tls | None, timeout_s: float = DEFAULT_TIMEOUT_S) -> None:
        self._address, self._secure = plain_address(address), tls is not None
        self._channel = open_channel(address, tls)
        self._reads_scatter = False
        self.stub, self.timeout_s = ControllerServiceStub(self._channel), timeout_s

    def close(self) -> None:
        """Hang up."""
        self._channel.close()

    def start(self, run_id: str, sensor: str | Description, settings: Mapping[str, Any]) -> pb.Run:
        """Queue a run; see `start_requests`."""
        try:
            return self._upload(self.stub.StartRun, start_requests(run_id, sensor, settings))
        except InputError as error:
            looks = isinstance(sensor, Description) and counts_looks(sensor)
            if looks and any(words in str(error) for words in _TOO_OLD):
                raise InputError(wire.UPGRADE) from None
            raise

    def get(self, run_id: str) -> pb.Run:
        """A run as it stands."""
        return self.call(self.stub.GetRun, pb.GetRunRequest, run_id=run_id).run

    def pause(self, run_id: str) -> pb.Run:
        """Ask a run to stop after its current stage."""
        return self.call(self.stub.PauseRun, pb.PauseRunRequest, run_id=run_id).run

    def ask(self, run_id: str, instance_id: str) -> Allocation | None:
        """The stage for this instance to fire, or None if the run has stopped."""
        with self.stream(
            self.stub.AskStage,
            pb.AskStageRequest,
            run_id=run_id,
            instance_id=instance_id,
            reads_compact_arrays=True,
        ) as messages:
            first = next(messages, None)
            if first is None:
                raise ContractError("the controller's answer is empty: check its log")
            if first.run.state != pb.RUN_STATE_RUNNING:
                return None
            decoder = wire.allocation_decoder(tuple(first.run.shape))
            allocation = decoder.read(wire.unwrap(messages))
            self._reads_scatter = decoder.header.reads_scatter
            return allocation

    def tell(self, run_id: str, stage: int, returns: Returns) -> pb.Run:
        """Hand in a stage's returns."""

        def requests() -> Iterator[pb.TellStageRequest]:
            parts: Iterator[Any] = wire.encode_returns(returns, scatter=self._reads_scatter)
            header = pb.StageReturns(run_id=run_id, stage=stage, returns=next(parts))
            yield pb.TellStageRequest(returns=header)
            yield from wire.wrap(pb.TellStageRequest, parts)

        return self._upload(self.stub.TellStage, requests())

    def lose(self, run_id: str, stage: int) -> pb.Run:
        """Count a stage as spent, with no returns."""
        method = self.stub.LoseStage
        return self.call(
            method, pb.LoseStageRequest, LONG_SILENCE_S, run_id=run_id, stage=stage
        ).run

    def call(
        self, method: Any, kind: Callable[..., Any], extra_s: float = 0, /, **values: Any
    ) -> Any:
        """The answer to a call that may take `extra_s` more than a quick one."""
        with self._errors():
            return method(_request(kind, values), timeout=self.timeout_s + extra_s)

    @contextmanager
    def stream(
        self,
        method: Any,
        kind: Callable[..., Any],
        timeout_s: float | None = None,
        /,
        **values: Any,
    ) -> Iterator[Iterator[Any]]:
        """The messages that answer a call."""
        watch = StallWatch(self.timeout_s + LONG_SILENCE_S)
        with self._errors(watch):
            call = method(_request(kind, values), timeout=timeout_s)
            with watch.over(call.cancel):
                yield watch.moving(call)

    def _upload(self, method: Any, requests: Iterator[Any]) -> pb.Run:
        watch = StallWatch(self.timeout_s + LONG_SILENCE_S)
        failures: list[Exception] = []

        def guarded() -> Iterator[Any]:
            # gRPC would only log the error. A stream that is cut short is always refused.
            try:
                yield from watch.moving(requests)
            except (DwellError, TypeError, ValueError) as error:
                failures.append(error)

        with self._errors(watch):
            call = method.future(guarded())
            try:
                with watch.over(call.cancel):
                    return call.result().run
            except (grpc.RpcError, grpc.FutureCancelledError):
                if failures:
                    raise InputError(f"the request can't be sent: {failures[0]}") from None
                raise call from None

    @contextmanager
    def _errors(self, watch: StallWatch | None = None) -> Iterator[None]:
        try:
            yield
        except grpc.RpcError as error:
            code, details = error.code(), one_line(error.details() or "")
            if code == grpc.StatusCode.INVALID_ARGUMENT:
                raise InputError(details) from None
            if watch and watch.stalled:
                code = grpc.StatusCode.DEADLINE_EXCEEDED
            raise ControllerError(code, self._explain(code, details)) from None

    def _explain(self, code: grpc.StatusCode, details: str) -> str:
        if code == grpc.StatusCode.UNAVAILABLE:
            tls = "the TLS files" if self._secure else "whether it needs TLS"
            return (
                f"can't reach a controller at {self._address} ({link_fault(details)}): "
                f"check the address, that 'dwellctl serve' runs there, and {tls}"
            )
        if code == grpc.StatusCode.UNIMPLEMENTED:
            return f"{self._address} is not a controller: give the address of 'dwellctl serve'"
        if code == grpc.StatusCode.DEADLINE_EXCEEDED:
            return f"the controller at {self._address} did not answer in time: try again"
        return details


def _request(kind: Callable[..., Request], values: dict[str, Any]) -> Request:
    try:
        return kind(**values)
    except ValueError as error:
        raise InputError(f"the request can't be sent: {error}") from None

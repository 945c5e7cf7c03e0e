"""The controller's end of `SensorService`: single calls, each with a deadline."""

import math
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from functools import partial
from typing import Any, Self, TypeVar

import grpc

from dwell_api import wire
from dwell_api.errors import ContractError, DwellError, InputError
from dwell_api.model import MAX_CELLS, Allocation, Description, Returns
from dwell_api.stall import StallWatch
from dwell_api.status import ABORTED_TRAILER, HALTED_TRAILER, link_fault, one_line
from dwell_api.transport import Tls, open_channel, plain_address
from dwell_api.v1 import sensor_pb2 as pb
from dwell_api.v1.sensor_pb2_grpc import SensorServiceStub
from dwellctl.links.stage_call import StageCall
from dwellctl.links.transfer import MOST_IN_FLIGHT, SLOWEST_BYTES_A_SECOND, Headway, Pace, Transfer

Code = grpc.StatusCode
Answer = TypeVar("Answer")

DEFAULT_PATIENCE_S = 30.0
#: What stands for the address of a `Sensor` object.
IN_PROCESS = "this process"
#: How long a sensor has to answer a call that fires nothing, unless a stage gets less.
CALL_TIMEOUT_S = 10.0
#: The deadline of a stage when neither the sensor nor the user says how long it may take.
UNKNOWN_STAGE_TIMEOUT_S = 3600.0
_FIRST_CONTACT_S = 2.0
_FIRST_ANSWER_S = 5.0
_REVIVAL_S = 1.0
#: A new call would slow a sensor that is still starting its stage.
_STAGE_START_S = 0.001
_LONGEST_TIMEOUT_S = 1e8
RETRY_PAUSE_S = 0.05
#: No sensor has this method, so gRPC itself refuses it, as soon as all earlier bytes have arrived.
_PROBE = "/dwell_api.v1.Link/Probe"


class SensorError(DwellError):
    """The sensor refused a call, or can't serve this run."""


class SensorUnreachableError(SensorError):
    """The sensor does not answer."""


class CallError(SensorError):
    """A call ended with a status other than OK."""

    def __init__(self, error: Any) -> None:
        self.code: Code = error.code()
        self.details = one_line(error.details() or "")
        super().__init__(f"{self.code.name}: {self.details}")

    @property
    def passing(self) -> bool:
        """Whether the same call may well work in a moment."""
        return self.code in (Code.UNAVAILABLE, Code.CANCELLED, Code.RESOURCE_EXHAUSTED)


def stage_deadline_s(
    allocation: Allocation, stage_timeout_s: float | None = None, firing_s: float | None = None
) -> float | None:
    """The longest that a stage may take; None if neither the user nor a pulse rate says.

    From a pulse rate, it is a quarter more than the firing time, with 10 seconds and a microsecond
    a cell for set-up and filtering. `firing_s` is that time with the beam's moves. The time that
    the stage's arrays spend on the link does not count.
    """
    if stage_timeout_s is not None or not allocation.pulse_interval_s:
        return stage_timeout_s
    cells = sum(grid.size for grid in (allocation.pulses, allocation.effort) if grid is not None)
    firing_s = firing_s or allocation.total * allocation.pulse_interval_s
    return min(1.25 * firing_s + 10 + 1e-6 * cells, _LONGEST_TIMEOUT_S)


class SensorClient:
    """How to reach a sensor and how long to wait for it. It holds no connection of its own."""

    def __init__(
        self,
        address: str,
        tls: Tls | None = None,
        *,
        stage_timeout_s: float | None = None,
        patience_s: float = DEFAULT_PATIENCE_S,
    ) -> None:
        address = plain_address(address)
        if tls is not None:
            tls.channel_credentials()  # Refuse bad files now, not in the middle of a run.
        self.address = address
        self.tls = tls
        self.stage_timeout_s = stage_timeout_s
        self.patience_s = patience_s

    def open_channel(self) -> grpc.Channel:
        """A new connection."""
        return open_channel(self.address, self.tls)

    def leave(self, run_id: str, *, pending: bool) -> None:
        """Note that a run has stopped, and whether it may come back for a stage's returns."""

    def describe(self, max_cells: int = MAX_CELLS) -> Description:
        """Ask the sensor what it is. A larger grid is refused before any array is read."""
        return self._first_contact(lambda link, timeout_s: link.describe(timeout_s, max_cells))

    def peek(self) -> pb.Description:
        """The description's header, without its arrays."""
        return self._first_contact(Link.peek)

    def _first_contact(self, call: Callable[["Link", float], Answer]) -> Answer:
        """Make a call, giving a sensor that is just starting a few seconds."""
        give_up = time.monotonic() + _FIRST_CONTACT_S
        with Link(self) as link:
            while True:
                try:
                    return call(link, _FIRST_ANSWER_S)
                except CallError as error:
                    if not error.passing or time.monotonic() > give_up:
                        raise self.explain(error) from None
                time.sleep(RETRY_PAUSE_S)

    def explain(self, error: CallError) -> SensorError:
        """Say what a failed call means, and what to do about it."""
        where = f"the sensor at {self.address}"
        if error.code is Code.UNIMPLEMENTED:
            return SensorError(f"{self.address} answers, but not as a sensor: check the address")
        if error.code is Code.DEADLINE_EXCEEDED:
            return SensorUnreachableError(
                f"{where} does not answer: check the address, and that the sensor is not frozen"
            )
        if not error.passing:
            return SensorError(f"{where} reports {error}")
        cause = link_fault(error.details)
        if cause == "connection refused":
            advice = "start it, or check the address"
        elif cause == "unknown host":
            advice = "check the address"
        elif self.tls is not None:
            advice = "check the TLS certificates at both ends"
        else:
            advice = "check the link, and whether the sensor needs TLS"
        return SensorUnreachableError(f"can't reach {where} ({cause}): {advice}")


class Link:
    """One connection to a sensor. Failed calls raise `CallError`.

    Attributes:
        described: The instance that gave the last description.
        halted: Whether the sensor has said that an operator aborted the run.
        cut_short: Whether it said that the stage of the last call was told to stop.
    """

    def __init__(self, sensor: SensorClient, *, brief: bool = False) -> None:
        """With `brief`, stages ask for their means alone, which is a quarter of the bytes."""
        self._sensor, self._brief = sensor, brief
        self._call: Any = None
        self._idle_call: StageCall | None = None
        self._compact = self._takes_idle_calls = False
        self._turn = threading.Lock()
        self.described: str | None = None
        self.halted = self.cut_short = False
        self._connect()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._channel.close()

    def reconnect(self) -> None:
        """Drop the connection, which may be dead without either end knowing, for a new one."""
        with self._turn:
            self._channel.close()
            self._connect()

    def hang_up(self) -> None:
        """From any thread, end the present `describe`, `reserve` or `acquire` as CANCELLED."""
        with self._turn:
            if self._call is not None:
                self._call.cancel()

    def probe(self, timeout_s: float | None = None) -> Any:
        """Start a call that does nothing, and return its future for `was_answered`."""
        with self._turn:
            probe: Any = self._channel.unary_unary(_PROBE)
            return probe.future(b"", timeout=timeout_s)

    def answers(self, timeout_s: float) -> bool:
        """Whether anything comes back on this connection in so long."""
        return was_answered(self.probe(timeout_s))

    def revives(self) -> bool:
        """Reconnect, and say whether the sensor then answers."""
        self.reconnect()
        return self.answers(_REVIVAL_S)

    def peek(self, timeout_s: float) -> pb.Description:
        """Fetch the description's header alone."""
        with self._describing(timeout_s) as (decoder, _):
            return decoder.header

    def describe(self, timeout_s: float, max_cells: int = MAX_CELLS) -> Description:
        """Fetch the description. The timeout is for its first message; the rest need only move."""
        with self._describing(timeout_s) as (decoder, rest):
            if (cells := math.prod(decoder.header.shape)) > max_cells:
                raise InputError(
                    f"the sensor's grid has {cells:,} cells, and the limit here is {max_cells:,}: "
                    "use a smaller grid, or raise the limit"
                )
            description = decoder.read(rest)
        self._compact = decoder.header.reads_compact_arrays
        self._takes_idle_calls = decoder.header.takes_idle_calls
        self.described = decoder.header.instance_id
        return description

    def renew(self, run_id: str, timeout_s: float, lifts_halt: bool = False) -> Any:
        """Start a Reserve call, and return its future."""
        request = pb.ReserveRequest(run_id=run_id, lifts_halt=lifts_halt)
        with self._turn:
            return self._stub.Reserve.future(request, timeout=timeout_s)

    def reserve(
        self, run_id: str, timeout_s: float, *, lifts_halt: bool = False
    ) -> pb.ReserveResponse:
        """Take or renew the lease."""
        return _result(self._watch(self.renew(run_id, timeout_s, lifts_halt)))

    def acquire(
        self, allocation: Allocation, instance: str, shape: tuple[int, ...], timeout_s: float
    ) -> Returns:
        """Send a stage, and wait for its returns. Malformed ones raise `ContractError`."""
        transfer = Transfer(math.prod(shape))
        call = self.open_stage(allocation, instance, transfer, timeout_s)
        return self.finish_stage(call, transfer, shape)

    def open_stage(
        self,
        allocation: Allocation,
        instance: str,
        transfer: Transfer,
        timeout_s: float | None = None,
    ) -> StageCall:
        """The first half of `acquire`: send the stage's header."""
        call, self._idle_call = self._idle_call, None
        if call is None or call.rpc.done():
            call = StageCall(partial(self._stub.Acquire, timeout=timeout_s))
        parts = wire.encode_allocation(
            allocation, compact=self._compact, instance_id=instance, brief=self._brief
        )
        call.announce(transfer.send(parts, self._pace, self._arrival))
        return call

    def finish_stage(
        self,
        call: StageCall,
        transfer: Transfer,
        shape: tuple[int, ...],
        meanwhile: Callable[[], None] = lambda: None,
        *,
        more: bool = False,
    ) -> Returns:
        """The second half: send the rest, which fires the stage, and wait for its returns.

        If `more` stages may follow and the sensor allows it, the next call is opened first.
        Then `meanwhile` is called, before the answer is read.
        """
        self._watch(call.rpc)
        try:
            call.fire()
            if more and self._takes_idle_calls:
                call.await_sent()
                time.sleep(_STAGE_START_S)
                self._idle_call = StageCall(self._stub.Acquire)
            meanwhile()
            return call.returns(transfer, shape)
        except grpc.RpcError as error:
            failure = CallError(error)
            if failure.code is Code.RESOURCE_EXHAUSTED and "larger than max" in failure.details:
                raise ContractError("a message is over 4 MiB: send chunks of 1 MiB") from None
            raise failure from None
        finally:
            call.rpc.cancel()
            trailers = call.rpc.trailing_metadata() or ()
            self.halted |= HALTED_TRAILER in trailers
            self.cut_short = ABORTED_TRAILER in trailers

    def start_abort(self, run_id: str, timeout_s: float) -> Any:
        """Start an Abort call, and return its future."""
        request = pb.AbortRequest(run_id=run_id)
        with self._turn:
            return self._stub.Abort.future(request, timeout=timeout_s, wait_for_ready=True)

    def abort(self, run_id: str, timeout_s: float) -> bool:
        """Tell the sensor to stop firing, and return whether it has."""
        return not _result(self.start_abort(run_id, timeout_s)).still_firing

    def release(self, run_id: str, recorded_stage: int, timeout_s: float) -> None:
        """Give up the lease, and let the sensor drop the answers that are safe on our disk."""
        request = pb.ReleaseRequest(run_id=run_id, recorded_stage=recorded_stage)
        _result(self._stub.Release.future(request, timeout=timeout_s))

    @contextmanager
    def _describing(
        self, timeout_s: float
    ) -> Iterator[tuple[wire.Decoder[Description], Iterator[Any]]]:
        """Yield a decoder that holds the header, and the parts that follow it."""
        request = pb.DescribeRequest(reads_compact_arrays=True, reads_looks=True)
        call = self._watch(self._stub.Describe(request))
        decoder, parts = wire.description_decoder(), wire.unwrap(call)
        watch = StallWatch(timeout_s)
        try:
            with watch.over(lambda: watch.stalled and call.cancel()):
                header = next(parts, None)
            if header is None:
                raise ContractError("it is empty: send a Description, then its chunks")
            decoder.add(header)
            watch = StallWatch(self._sensor.patience_s + MOST_IN_FLIGHT / SLOWEST_BYTES_A_SECOND)
            with watch.over(call.cancel):
                yield decoder, _by_whole_chunks(parts, watch, math.prod(decoder.header.shape))
        except grpc.RpcError as error:
            failure = CallError(error)
            if watch.stalled:
                failure.code = Code.DEADLINE_EXCEEDED
            raise failure from None
        except ContractError as error:
            raise ContractError(f"the sensor's description breaks the contract: {error}") from None
        finally:
            call.cancel()

    def _arrival(self) -> None:
        """Wait until all that was sent has arrived, or the connection has ended."""
        with suppress(ValueError):  # The channel is closed, and so is the call that is waiting.
            self.probe().code()

    def _connect(self) -> None:
        self._channel = self._sensor.open_channel()
        self._stub = SensorServiceStub(self._channel)
        self._pace = Pace()
        self._idle_call = None

    def _watch(self, call: Any) -> Any:
        with self._turn:
            self._call = call
        return call


def _by_whole_chunks(parts: Iterator[Any], watch: StallWatch, cells: int) -> Iterator[Any]:
    """The same parts, of which only those that make headway count as progress."""
    headway = Headway(cells)
    for part in parts:
        yield from watch.moving([part]) if headway.made_by(part) else [part]


def was_answered(call: Any) -> bool:
    """Wait for a call's future, and say whether the sensor ended it, with whatever status."""
    return call.code() not in (Code.UNAVAILABLE, Code.CANCELLED, Code.DEADLINE_EXCEEDED)


def _result(call: Any) -> Any:
    try:
        return call.result()
    except (grpc.RpcError, grpc.FutureCancelledError):
        raise CallError(call) from None

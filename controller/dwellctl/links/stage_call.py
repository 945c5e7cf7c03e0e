"""One Acquire call, in steps, so that all but the firing can be done ahead of time."""

import queue
import threading
from collections.abc import Callable, Iterable, Iterator
from typing import Any

from google.protobuf.message import Message

from dwell_api import wire
from dwell_api.model import Returns
from dwell_api.v1 import sensor_pb2 as pb
from dwellctl.links.transfer import Transfer


class StageCall:
    """The call is open from construction, and silent until `announce`.

    Attributes:
        rpc: gRPC's call.
    """

    def __init__(self, start: Callable[[Iterator[pb.AcquireRequest]], Any]) -> None:
        request: queue.SimpleQueue[Iterable[Message]] = queue.SimpleQueue()
        cleared, sent = threading.Event(), threading.Event()
        self._request, self._cleared, self._sent = request, cleared, sent

        def messages() -> Iterator[pb.AcquireRequest]:
            for index, message in enumerate(wire.wrap(pb.AcquireRequest, request.get())):
                if index:
                    cleared.wait()
                yield message
            sent.set()

        def free_threads(_: object) -> None:
            request.put(())
            cleared.set()
            sent.set()

        self.rpc = start(messages())
        self.rpc.add_done_callback(free_threads)

    def announce(self, parts: Iterable[Message]) -> None:
        """Send the first of a stage's parts, its header, which alone can fire nothing."""
        self._request.put(parts)

    def fire(self) -> None:
        """Let the rest go."""
        self._cleared.set()

    def await_sent(self) -> None:
        """Wait until it has gone, or the call has ended."""
        self._sent.wait()

    def returns(self, transfer: Transfer, shape: tuple[int, ...]) -> Returns:
        """Wait for the answer."""
        return wire.decode_returns(transfer.receive(wire.unwrap(self.rpc)), shape)

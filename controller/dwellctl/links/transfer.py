"""One stage's way to the sensor and back: how far it has come, and the pace of its upload.

gRPC shows whole messages, not bytes, and a relay can swallow megabytes at once. So the upload keeps
little in flight, and each wait for a message allows for the bytes that may stand before it.
"""

import math
import time
from collections.abc import Callable, Iterable, Iterator
from enum import Enum

from google.protobuf.message import Message

from dwell_api.arrays import MAX_CHUNK_BYTES

#: The link that each wait allows for. A slower one needs more patience.
SLOWEST_BYTES_A_SECOND = 20_000
#: What may stand before the next message: its chunk, and a flow-control window.
MOST_IN_FLIGHT = MAX_CHUNK_BYTES + 2**18
_WIDEST_CELL_BYTES = 8
_FIRST_WINDOW = 2**15
_WINDOW_S = 0.5
_WINDOW_GROWTH = 4


class Phase(Enum):
    """What an Acquire call is doing."""

    SENDING = "sending"
    WAITING = "waiting"
    RECEIVING = "receiving"


class Pace:
    """How many bytes a connection may have in flight: what it has shown that it moves at once."""

    def __init__(self) -> None:
        self.window = float(_FIRST_WINDOW)

    def learn(self, size: int, seconds: float) -> None:
        """Take in that so many bytes arrived in so long."""
        # Growth is capped, since a relay may let a first burst through at full speed.
        self.window = max(size * min(_WINDOW_S / max(seconds, 1e-6), _WINDOW_GROWTH), _FIRST_WINDOW)


class Headway:
    """Counts a peer's arrays by whole chunks, so that a drip of single cells can't hold a run."""

    def __init__(self, cells: int) -> None:
        self._chunk_cells, self._cells = (
            max(min(cells, MAX_CHUNK_BYTES // _WIDEST_CELL_BYTES), 1),
            0,
        )

    def made_by(self, part: Message) -> bool:
        """Take in a part, and say whether it completes a chunk's worth of cells."""
        self._cells += getattr(part, "count", self._chunk_cells)
        whole, self._cells = divmod(self._cells, self._chunk_cells)
        return whole > 0


class Transfer:
    """The progress of one Acquire call. Its own threads write it, and any may read it.

    Attributes:
        phase: What the call is doing.
        parts: The messages that have gone or come.
        moved_at: When the last of them did, or the call began.
        gained_at: The same, counting the answer only by its `Headway`.
        allowance_s: How long the bytes now in flight take on the slowest link.
        answering: Whether an array of the answer has begun to arrive.
        sent_blind: Whether the request ended with more in flight than a slow link moves at once.
    """

    def __init__(self, cells: int) -> None:
        self.phase, self.parts, self.moved_at = Phase.SENDING, 0, time.monotonic()
        self.gained_at, self._headway = self.moved_at, Headway(cells)
        self.allowance_s = 0.0
        self.answering = self.sent_blind = False
        self._answer_bytes = min(cells * _WIDEST_CELL_BYTES, MOST_IN_FLIGHT)
        self._sent_at = self._answered_at = math.inf

    def waited_s(self) -> float:
        """The time that the sensor has had the stage without answering."""
        until = time.monotonic() if self.phase is Phase.WAITING else self._answered_at
        return max(until - self._sent_at, 0) if until < math.inf else 0

    def send(
        self, parts: Iterable[Message], pace: Pace, arrival: Callable[[], object]
    ) -> Iterator[Message]:
        """Yield the request's parts. `arrival` waits until those so far have arrived."""
        in_flight, since = 0, time.monotonic()
        for part in parts:
            in_flight += len(getattr(part, "data", b"")) + len(getattr(part, "bitmap", b""))
            self.allowance_s = in_flight / SLOWEST_BYTES_A_SECOND
            yield part
            if in_flight > pace.window:
                arrival()
                pace.learn(in_flight, time.monotonic() - since)
                in_flight, since = 0, time.monotonic()
            self._move()
        if self.phase is Phase.SENDING:  # A stage that has started may be answered early.
            self._sent_at, self.sent_blind = time.monotonic(), in_flight > _FIRST_WINDOW
            self.wait()

    def receive(self, parts: Iterable[Message]) -> Iterator[Message]:
        """Yield the answer's parts."""
        for index, part in enumerate(parts):
            self._move(gains=self._headway.made_by(part) or not self.answering)
            if not self.answering:
                self._answered_at = self.moved_at
            self.allowance_s = self._answer_bytes / SLOWEST_BYTES_A_SECOND
            self.phase, self.answering = Phase.RECEIVING, index > 0
            yield part

    def wait(self) -> None:
        """Note that nothing is in flight, so that time counts against the stage's deadline."""
        self.phase, self.allowance_s = Phase.WAITING, 0.0

    def _move(self, *, gains: bool = True) -> None:
        self.parts, self.moved_at = self.parts + 1, time.monotonic()
        if gains:
            self.gained_at = self.moved_at

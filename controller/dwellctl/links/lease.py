"""The thread that renews a run's lease and sends its abort, on a connection with no grid on it."""

import math
import queue
import threading
import time
from contextlib import ExitStack
from typing import Any, Self

from dwellctl.links.link import Code, Link, SensorClient, was_answered
from dwellctl.links.stop_request import StopRequest

#: The contract gives a sensor 2 seconds to answer Abort.
ABORT_TIMEOUT_S = 2.5
#: After this long, the abort also goes on a new connection: the old one may have died unnoticed.
_SECOND_ABORT_S = 0.5
_LONGEST_BEAT_S = 2.0
_SHORTEST_BEAT_S = 0.02


class Lease:
    """Renewals and the abort come from this one thread, so no renewal follows an abort.

    Attributes:
        run_id: The run that it is for. Change it only after `drop`.
        heard_at: When the sensor last answered here.
        aborted: Set once the abort has been answered or has timed out.
        abort_heard: Whether the sensor answered the abort, which ends the lease.
        firing_stopped: Whether it also said that nothing is firing.
    """

    def __init__(self, sensor: SensorClient, run_id: str, stop: StopRequest) -> None:
        self.heard_at = -math.inf
        self.aborted = threading.Event()
        self.abort_heard = self.firing_stopped = False
        self._sensor, self.run_id, self._stop = sensor, run_id, stop
        self._lease_s: float | None = None
        self._over = False
        self._renewal: Any = None
        self._renewing = threading.Lock()
        self._thread = threading.Thread(target=self._keep, name="lease", daemon=True)

    def __enter__(self) -> Self:
        self._thread.start()
        return self

    def __exit__(self, *_: object) -> None:
        with self._stop.news:
            self._over = True
            self._stop.news.notify_all()
        self._thread.join()

    @property
    def beat_s(self) -> float:
        """The time between renewals."""
        third = min(self._lease_s or math.inf, self._sensor.patience_s) / 3
        return min(max(third, _SHORTEST_BEAT_S), _LONGEST_BEAT_S)

    def hold(self, lease_s: float | None) -> None:
        """Keep a lease of this length alive, or with None keep none."""
        with self._stop.news:
            self._lease_s = lease_s
            self._stop.news.notify_all()

    def drop(self) -> None:
        """Keep no lease, and wait for any renewal on its way, which would undo a release."""
        with self._renewing:
            self.hold(None)
        if self._renewal is not None:
            self._renewal.code()

    def _keep(self) -> None:
        try:
            with Link(self._sensor) as link:
                self._renew(link)
                if self._stop.aborting:
                    self._abort(link)
        finally:
            self.aborted.set()

    def _renew(self, link: Link) -> None:
        renewal: Any = None
        while self._wait_a_beat():
            if renewal is not None and not renewal.done():
                continue
            if renewal is not None and renewal.code() is Code.DEADLINE_EXCEEDED:
                link.reconnect()
            renewal = None
            with self._renewing:
                if self._lease_s is not None:
                    # Early enough that a dead connection is replaced while patience lasts.
                    renewal = self._renewal = link.renew(self.run_id, self._sensor.patience_s / 2)
                    renewal.add_done_callback(self._hear)
        if renewal is not None:
            renewal.cancel()

    def _hear(self, call: Any) -> None:
        if was_answered(call):
            self.heard_at = time.monotonic()
        if call.code() is Code.OK and call.result().halted:
            self._stop.halt()

    def _wait_a_beat(self) -> bool:
        since = time.monotonic()
        with self._stop.news:
            while not (self._stop.aborting or self._over):
                if not self._stop.news.wait(since + self.beat_s - time.monotonic()):
                    return True
        return False

    def _abort(self, link: Link) -> None:
        ended: queue.SimpleQueue[Any] = queue.SimpleQueue()
        link.start_abort(self.run_id, ABORT_TIMEOUT_S).add_done_callback(ended.put)
        with ExitStack() as stack:
            try:
                call = ended.get(timeout=_SECOND_ABORT_S)
            except queue.Empty:
                fresh = stack.enter_context(Link(self._sensor))
                left_s = ABORT_TIMEOUT_S - _SECOND_ABORT_S
                fresh.start_abort(self.run_id, left_s).add_done_callback(ended.put)
                if (call := ended.get()).code() is not Code.OK:
                    call = ended.get()
            self.abort_heard = call.code() is Code.OK
            self.firing_stopped = self.abort_heard and not call.result().still_firing

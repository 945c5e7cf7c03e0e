"""The thread that tells a slow link from a dead one, and a long stage from a frozen sensor."""

import logging
import math
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from enum import Enum
from typing import Any, Self

from dwellctl.links.lease import Lease
from dwellctl.links.link import Link, was_answered
from dwellctl.links.stop_request import StopRequest
from dwellctl.links.transfer import Phase, Transfer
from dwellctl.runs.summary import RunState

log = logging.getLogger("dwellctl.run")

#: How long an aborted stage has to begin handing over what it fired.
LAST_RETURNS_S = 1.5
_LAST_RETURNS_S_A_CELL = 1e-7
_TICK_S = 0.05
#: At a stage's deadline, how long its connection has to show that it is alive.
_QUICK_PROBE_S = 0.25


class Verdict(Enum):
    """Why the watchdog hung up on a call."""

    #: The deadline has passed, and the connection may have died with the answer on it.
    LATE = "late"
    #: Nothing has come from the sensor on either connection.
    SILENT = "silent"
    #: The sensor answers, but not on this connection.
    CUT = "cut"


@dataclass(eq=False)
class Watch:
    """One Acquire call under watch.

    Attributes:
        transfer: How far it has come.
        left_s: What is left of the stage's deadline.
        late: What to say if that passes.
        may_be_quiet: Whether the sensor may answer nothing until then.
        may_be_cut: Whether a late stage is worth a try on a new connection before it is aborted.
        verdict: Why it was hung up on, if it was.
        attended: Whether the connection has answered while the stage fired.
    """

    transfer: Transfer
    left_s: float
    late: str
    may_be_quiet: bool
    may_be_cut: bool
    verdict: Verdict | None = None
    attended: bool = False


class Watchdog:
    """Aborts a late stage, and ends any call of the run's thread that is not worth waiting for."""

    def __init__(
        self, link: Link, lease: Lease, stop: StopRequest, patience_s: float, cells: int
    ) -> None:
        self._link, self._lease, self._stop, self._patience_s = link, lease, stop, patience_s
        self._last_returns_s = LAST_RETURNS_S + _LAST_RETURNS_S_A_CELL * cells
        self._turn = threading.Lock()
        self._watch: Watch | None = None
        self._probe: Any = None
        self._probed_at = self._heard_at = -math.inf
        self._idle_probes = 0
        self._aborted_at = math.inf
        self._collecting = False
        self._over = threading.Event()
        self._thread = threading.Thread(target=self._keep, name="watchdog", daemon=True)

    def __enter__(self) -> Self:
        self._thread.start()
        return self

    def __exit__(self, *_: object) -> None:
        self._over.set()
        self._thread.join()

    @contextmanager
    def watching(self, watch: Watch) -> Iterator[None]:
        """Watch the Acquire call that is made in this block."""
        with self._turn:
            self._watch, self._probe, self._idle_probes = watch, None, 0
        try:
            yield
        finally:
            with self._turn:
                self._watch = None

    def collect(self) -> None:
        """After an abort, allow the calls that learn what was fired."""
        with self._turn:
            self._collecting = True

    def _keep(self) -> None:
        while not self._over.wait(_TICK_S):
            try:
                with self._turn:
                    hopeless = self._after_abort() if self._stop.aborting else self._in_stage()
                    if hopeless:
                        self._link.hang_up()
            except Exception as error:
                log.exception("the watchdog failed")
                self._stop.ask(RunState.FAILED, f"the controller failed ({type(error).__name__})")
                self._link.hang_up()

    def _in_stage(self) -> bool:
        if (watch := self._watch) is None or watch.verdict is not None:
            return watch is not None
        transfer, now = watch.transfer, time.monotonic()
        self._probe_link(watch, now)
        waiting, patience_s = transfer.phase is Phase.WAITING, self._patience_s + self._lease.beat_s
        left_s = watch.left_s - transfer.waited_s()
        if not waiting:
            left_s = max(left_s, patience_s) + transfer.allowance_s - (now - transfer.gained_at)
        if left_s < 0:
            if watch.may_be_cut and not self._link.answers(_QUICK_PROBE_S):
                watch.verdict = Verdict.LATE
            else:
                self._stop.ask(RunState.INTERRUPTED, watch.late)
        elif now - max(transfer.moved_at, self._lease.heard_at) > patience_s:
            watch.verdict = None if waiting and watch.may_be_quiet else Verdict.SILENT
        elif self._lease.heard_at - max(transfer.moved_at, self._heard_at) > (
            patience_s + transfer.allowance_s
        ):
            watch.verdict = Verdict.CUT
        return watch.verdict is not None

    def _probe_link(self, watch: Watch, now: float) -> None:
        """Probe a quiet connection, which also keeps a firewall from forgetting it."""
        transfer = watch.transfer
        if self._probe is not None and self._probe.done():
            if was_answered(self._probe):
                self._heard_at = now
                watch.attended |= transfer.phase is Phase.WAITING
                idle = transfer.phase is Phase.RECEIVING and not transfer.answering
                self._idle_probes += idle
                if idle and self._idle_probes > 1:  # It sent its header before it fired.
                    transfer.wait()
            self._probe = None
        due = now - max(self._probed_at, transfer.moved_at) > self._lease.beat_s
        if due and self._probe is None and transfer.phase is not Phase.SENDING:
            self._probe, self._probed_at = self._link.probe(), now

    def _after_abort(self) -> bool:
        """Whether the present call is in the way of the stop. Returns on the move never are."""
        watch, lease, now = self._watch, self._lease, time.monotonic()
        sending = watch is not None and watch.transfer.phase is Phase.SENDING
        if not self._collecting and (watch is None or sending):
            return True
        if watch is None or not lease.aborted.is_set():
            return False
        self._aborted_at = min(self._aborted_at, now)
        transfer = watch.transfer
        quiet_s = now - max(transfer.gained_at, self._aborted_at)
        if not (self._collecting or lease.firing_stopped):
            return True
        return quiet_s > self._last_returns_s + transfer.allowance_s

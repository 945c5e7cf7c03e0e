"""The tries at one stage: its deadline, and how long trouble has lasted with no progress."""

import math
import time
from collections.abc import Callable

from dwell_api.model import Allocation, Description, Returns
from dwell_api.rules import stage_seconds
from dwellctl.links.link import (
    UNKNOWN_STAGE_TIMEOUT_S,
    CallError,
    Code,
    Link,
    SensorClient,
    SensorUnreachableError,
    stage_deadline_s,
)
from dwellctl.links.stage_call import StageCall
from dwellctl.links.transfer import Phase, Transfer
from dwellctl.links.watchdog import Verdict, Watch, Watchdog

#: What a new connection has to bring the answer to a stage whose deadline has passed.
_LAST_TRY_S = 1.0


class StageTries:
    """Make a new one for each stage.

    Attributes:
        trouble_since: When the present outage began. Only progress ends one: a transfer that gets
            further than any before it, or a connection that holds while the stage fires.
    """

    def __init__(
        self, link: Link, watchdog: Watchdog, sensor: SensorClient, description: Description
    ) -> None:
        self.trouble_since: float | None = None
        self._link, self._watchdog = link, watchdog
        self._sensor, self._description = sensor, description
        self._opened: tuple[StageCall, Transfer] | None = None
        self._waited_s = 0.0
        self._furthest = self._broken_transfers = 0
        self._answered = self._was_late = False

    def open(self, allocation: Allocation, instance: str) -> tuple[StageCall, Transfer]:
        """Set up the next try's call, if that is still to do. Nothing fires before `acquire`."""
        if self._opened is None:
            transfer = Transfer(math.prod(self._description.shape))
            self._opened = self._link.open_stage(allocation, instance, transfer), transfer
        return self._opened

    def close(self) -> None:
        """Hang up on a call that was opened and will not be used."""
        if self._opened is not None:
            self._opened[0].rpc.cancel()
        self._opened = None

    def restart_clock(self) -> None:
        """Give the stage its whole deadline again, since it has not started."""
        self._waited_s = 0.0

    def acquire(
        self,
        allocation: Allocation,
        instance: str,
        meanwhile: Callable[[], None] = lambda: None,
        *,
        more: bool,
    ) -> Returns:
        """Try once. `CallError` tells how that ended; `SensorUnreachableError` means give up."""
        (call, transfer), self._opened = self.open(allocation, instance), None
        sensor, shape, stage = self._sensor, self._description.shape, allocation.stage
        firing_s = stage_seconds(self._description, allocation)
        known_s = stage_deadline_s(allocation, sensor.stage_timeout_s, firing_s)
        deadline_s = known_s or UNKNOWN_STAGE_TIMEOUT_S
        late = (
            f"the sensor at {sensor.address} did not answer stage {stage} within "
            f"{deadline_s:.4g} s: see whether it is frozen, or raise --stage-timeout"
        )
        watch = Watch(
            transfer,
            max(deadline_s - self._waited_s, min(deadline_s, _LAST_TRY_S)),
            late,
            may_be_quiet=known_s is not None,
            may_be_cut=not self._was_late,
        )

        def off_the_clock() -> None:
            """The answer may be waiting unread, which is not the sensor's fault."""
            left_s, watch.left_s, start = watch.left_s, math.inf, time.monotonic()
            meanwhile()
            watch.left_s = left_s + time.monotonic() - start

        try:
            with self._watchdog.watching(watch):
                return self._link.finish_stage(call, transfer, shape, off_the_clock, more=more)
        except CallError as error:
            self._take_stock(watch)
            if watch.verdict is None or error.code is not Code.CANCELLED:
                raise
            error.details = "its connection went silent"
            if self._link.revives() or watch.verdict is Verdict.CUT:
                raise
        if watch.verdict is Verdict.LATE:
            raise SensorUnreachableError(late)
        raise SensorUnreachableError(
            f"the sensor at {sensor.address} has been silent for {sensor.patience_s:g} s in stage "
            f"{stage}: see whether it is frozen, or raise --patience"
        )

    def trouble_s(self, took_s: float) -> float:
        """Note a failure that took so long to show, and return how long the outage has lasted."""
        now = time.monotonic()
        if self.trouble_since is None:
            self.trouble_since = now - took_s
        return now - self.trouble_since

    def broken_link(self) -> SensorUnreachableError | None:
        """The error to give up with, if the sensor was in reach and its transfers kept breaking."""
        if self._broken_transfers < 2:
            return None
        return SensorUnreachableError(
            f"the link to the sensor at {self._sensor.address} broke {self._broken_transfers} "
            "times in the middle of one stage's data: mend the link, or raise --patience"
        )

    def _take_stock(self, watch: Watch) -> None:
        transfer = watch.transfer
        if watch.attended or not transfer.sent_blind:  # Else the request may never have arrived.
            self._waited_s += transfer.waited_s()
        self._was_late |= watch.verdict is Verdict.LATE
        self._answered |= transfer.phase is Phase.RECEIVING
        self._broken_transfers += transfer.parts > 0 and not watch.attended
        if transfer.parts > self._furthest or (watch.attended and not self._answered):
            self.trouble_since = None
        self._furthest = max(self._furthest, transfer.parts)

"""Take a run through its stages, acting on each answer of its sensor as sensor.proto defines it.

Two rules keep a pulse from firing twice. A stage is recorded, with the sensor instance that it is
meant for, before it is sent. And it goes to another instance only if it certainly never fired.
"""

import logging
import math
import time
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace

from dwell_api.errors import ContractError
from dwell_api.model import Allocation, Returns
from dwellctl.links.lease import Lease
from dwellctl.links.link import (
    CALL_TIMEOUT_S,
    RETRY_PAUSE_S,
    CallError,
    Code,
    Link,
    SensorClient,
    SensorError,
    SensorUnreachableError,
)
from dwellctl.links.stage_tries import StageTries
from dwellctl.links.stop_request import StopRequest
from dwellctl.links.watchdog import Watchdog
from dwellctl.runs.base_session import BaseSession
from dwellctl.runs.summary import RunState
from dwellctl.service.driver.sensor_change import check_unchanged

log = logging.getLogger("dwellctl.run")

_BUSY_POLL_S = 0.2
_SHORT_CALL_S = 2.0
# After a longer gap, look whether the sensor is still there before risking a stage on it.
_STALE_S = 1.0


class Stepper:
    """All calls come from the run's thread.

    Attributes:
        may_be_firing: Whether a stage has been sent, and is not known to be over.
    """

    def __init__(
        self,
        session: BaseSession,
        sensor: SensorClient,
        link: Link,
        lease: Lease,
        watchdog: Watchdog,
        stop: StopRequest,
        report: Callable[[], None],
        *,
        ahead: bool,
    ) -> None:
        """With `ahead`, a stage may be recorded before its forerunner has been reported."""
        self._session, self._sensor, self._link, self._lease = session, sensor, link, lease
        self._watchdog, self._stop, self._report, self._ahead = watchdog, stop, report, ahead
        self._instance: str | None = None  # The instance that granted the lease, while we hold it.
        self._starting = True  # Until the first lease is granted.
        self._between_laps = False
        self._heard_at = -math.inf
        self._tries = StageTries(link, watchdog, sensor, session.description)
        self._inherited = session.pending  # Whether the pending stage is from an earlier go.
        self._may_have_fired = self.may_be_firing = session.pending

    def run(self) -> None:
        """Go on until the run is done, or has been asked to stop and is at a safe point for it."""
        session = self._session
        while not (session.done or self._must_stop()):
            new_lap = self._lease.run_id != session.name_of(session.stage + 1)[0]
            if self._instance is None or new_lap or time.monotonic() - self._heard_at > _STALE_S:
                self._reserve()
            elif session.pending and session.instance != self._instance:
                if self._may_have_fired:
                    self.may_be_firing = False
                    self._record(None, 0.0, "the sensor restarted")
                else:
                    session.withdraw()
            else:
                self._announce(RunState.RUNNING)
                if not self._must_stop():
                    allocation = session.ask(self._instance)
                    if not self._must_stop():
                        self._try_stage(allocation)
        self._tries.close()

    def collect_aborted(self) -> None:
        """Once the abort has been sent, learn whether firing is over, and what was fired."""
        session, link = self._session, self._link
        if not (self._lease.abort_heard and self.may_be_firing):
            return
        if self._lease.firing_stopped and not self._may_have_fired:
            self.may_be_firing = False
            return
        self._watchdog.collect()
        link.reconnect()
        with suppress(CallError, SensorUnreachableError):
            # A Reserve that was under way may have overtaken the abort and won the lease back.
            self.may_be_firing = not link.abort(self._lease.run_id, _SHORT_CALL_S)
            if self._may_have_fired and session.intact and not self.may_be_firing:
                if link.described is None:
                    link.describe(_SHORT_CALL_S)
                try:
                    self._try_stage(session.ask())  # With no lease, this only asks about it.
                finally:
                    if self.may_be_firing:
                        link.reconnect()
                        self.may_be_firing = not link.abort(self._lease.run_id, _SHORT_CALL_S)

    def settle(self) -> None:
        """Take back a pending stage that never fired. A cancelled run counts any other as spent."""
        session = self._session
        if session.pending and session.intact:
            if not self._may_have_fired:
                session.withdraw()
            elif self._stop.state is RunState.CANCELLED:
                self._record(None, 0.0, "the run was cancelled")

    def release(self, timeout_s: float) -> None:
        """Give up the lease, and let the sensor drop the answers that are on our disk."""
        run_id, recorded = self._session.name_of(self._session.stage)
        self._link.release(self._lease.run_id, recorded * (run_id == self._lease.run_id), timeout_s)

    def _must_stop(self) -> bool:
        # A pause waits for a stage that is firing, but not for a sensor that is busy or away.
        firing = self._may_have_fired and self._session.state is RunState.RUNNING
        return self._stop.aborting or (self._stop.state is RunState.PAUSED and not firing)

    def _reserve(self) -> None:
        session, sensor, link = self._session, self._sensor, self._link
        timeout_s = min(CALL_TIMEOUT_S, max(sensor.stage_timeout_s or math.inf, _SHORT_CALL_S))
        self._instance = None
        self._tries.close()
        try:
            if not self._change_lap(timeout_s):
                return
            granted = link.reserve(self._lease.run_id, timeout_s, lifts_halt=self._starting)
            self._starting = self._between_laps = False
            self._lease.hold(granted.lease_s if granted.lease_s > 0 else CALL_TIMEOUT_S)
            if granted.instance_id != link.described:
                now = link.describe(timeout_s)
                check_unchanged(session.description, now, session.summary().send, sensor.address)
                if granted.instance_id != link.described:
                    self._endure(SensorError("the sensor's instance id keeps changing: fix it"))
                    return
        except CallError as error:
            if error.code is Code.FAILED_PRECONDITION and self._between_laps:
                raise SensorError(
                    "another run took the sensor while the watch changed its run id, as it must "
                    "every 256 frames on this sensor: resume once that run is over"
                ) from None
            if error.code is Code.FAILED_PRECONDITION:
                self._lease.hold(None)
                self._tries.trouble_since = None
                self.may_be_firing = False
                why = error.details.removesuffix(": try again later")
                self._announce(RunState.QUEUED, f"waiting, since {why or 'the sensor is busy'}")
                self._stop.asked.wait(_BUSY_POLL_S)
            elif error.code is Code.DEADLINE_EXCEEDED and link.revives():
                self._endure(sensor.explain(error), timeout_s)
            elif error.passing:
                self._endure(sensor.explain(error))
            elif not self._stop.aborting:
                raise sensor.explain(error) from None
            return
        self._instance, self._heard_at = granted.instance_id, time.monotonic()

    def _change_lap(self, timeout_s: float) -> bool:
        """Leave the run id that has had all its stages, if it has. False if it is halted."""
        lease, run_id = self._lease, self._session.name_of(self._session.stage + 1)[0]
        if lease.run_id != run_id:
            self._between_laps = True
            lease.drop()
            if self._link.reserve(lease.run_id, timeout_s).halted:  # A release would lift that.
                self._stop.halt()
                return False
            self.release(timeout_s)
            lease.run_id = run_id
        return True

    def _as_sent(self, allocation: Allocation) -> Allocation:
        run_id, number = self._session.name_of(allocation.stage)
        same = number == allocation.stage
        return allocation if same else replace(allocation, run_id=run_id, stage=number)

    def _try_stage(self, allocation: Allocation) -> None:
        first_try = not self._may_have_fired
        self._may_have_fired = self.may_be_firing = True
        more = allocation.stage < (self._session.summary().stages_planned or math.inf)
        start = time.perf_counter()
        try:
            returns = self._acquire(allocation, more)
            self.may_be_firing = False
            # Between two tries, an earlier go, a person or the sensor itself may have stopped it.
            cut_short = self._link.cut_short or not first_try
            self._record(returns, time.perf_counter() - start, cut_short=cut_short)
        except ContractError as error:
            self.may_be_firing = True  # A sensor that breaks the contract is not taken at its word.
            self._record(None, time.perf_counter() - start, "they break the contract", decide=False)
            raise SensorError(f"bad returns: {error}") from None
        except CallError as error:
            self._refused(error, allocation.stage, first_try, time.perf_counter() - start)

    def _acquire(self, allocation: Allocation, more: bool) -> Returns:
        session, sent = self._session, self._as_sent(allocation)
        try:
            return self._tries.acquire(sent, session.instance, session.meanwhile, more=more)
        finally:
            if self._link.halted:
                self._stop.halt()

    def _refused(self, error: CallError, stage: int, first_try: bool, sensor_s: float) -> None:
        if error.code is Code.FAILED_PRECONDITION or (
            first_try and error.code in (Code.NOT_FOUND, Code.INVALID_ARGUMENT)
        ):
            self._may_have_fired = self.may_be_firing = False
            self._tries.restart_clock()
        elif error.code in (Code.DATA_LOSS, Code.ALREADY_EXISTS):
            self.may_be_firing = False
        if error.code is Code.DATA_LOSS:
            self._record(None, sensor_s, "the sensor no longer has them", decide=not first_try)
            if first_try:  # Going on would lose every stage that the other copy has.
                raise SensorError(
                    f"the sensor has already served stage {stage} under this run's id: resume the "
                    "newest copy of the run file, or start a run with a new id"
                )
        elif error.code is Code.ABORTED:
            expected = self._stop.aborting or self._inherited or self._session.survives_failure
            self.may_be_firing = not expected
            self._record(None, sensor_s, error.details, decide=expected)
            if not expected:
                raise SensorError(f"the sensor failed in stage {stage}: {error.details}")
        elif error.passing or error.code in (Code.NOT_FOUND, Code.FAILED_PRECONDITION):
            self._instance = None
            self._endure(self._sensor.explain(error))
        elif not self._stop.aborting:
            raise SensorError(f"the sensor refused stage {stage} with {error}")

    def _endure(self, error: SensorError, took_s: float = 0.0) -> None:
        """Wait a moment before the next try, or raise `error` once patience has run out."""
        if self._stop.aborting:
            return
        tries, patience_s = self._tries, self._sensor.patience_s
        if first := tries.trouble_since is None:
            log.info("run %s: trying again: %s", self._session.run_id, error)
        waited_s = tries.trouble_s(took_s)
        if waited_s > patience_s:
            raise tries.broken_link() or error
        if waited_s > _STALE_S:
            message = f"lost touch with the sensor; trying for {patience_s:g} s"
            self._announce(self._session.state, message)
        if not first:
            time.sleep(RETRY_PAUSE_S)

    def _record(
        self,
        returns: Returns | None,
        sensor_s: float,
        why_lost: str = "",
        *,
        decide: bool = True,
        cut_short: bool = False,
    ) -> None:
        session, stop = self._session, self._stop.state
        self._heard_at = time.monotonic()
        self._tries = StageTries(self._link, self._watchdog, self._sensor, session.description)
        session.record(
            returns,
            sensor_s,
            decide=decide and stop is None,
            aborted=stop is not RunState.CANCELLED and (cut_short or self._stop.aborting),
            next_instance=self._instance if self._ahead else None,
            before_sync=lambda stage, instance: self._tries.open(self._as_sent(stage), instance),
        )
        self._may_have_fired = self._inherited = False
        if returns is None:
            stage = session.stage
            log.warning("run %s: stage %d lost its returns: %s", session.run_id, stage, why_lost)
        self._report()

    def _announce(self, state: RunState, message: str = "") -> None:
        summary = self._session.summary()
        if (summary.state, summary.message) != (state, message):
            self._session.set_state(state, message)
            log.info("run %s: %s", summary.run_id, message or state)
            self._report()

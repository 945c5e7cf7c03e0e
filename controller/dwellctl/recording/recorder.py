"""Fires a recording's stages, each at most once, and stops the sensor whatever goes wrong."""

import math
import time
import uuid
from collections.abc import Callable
from contextlib import suppress

from dwell_api.errors import DwellError
from dwell_api.model import Allocation, Returns
from dwellctl.links.lease import ABORT_TIMEOUT_S, Lease
from dwellctl.links.link import (
    CALL_TIMEOUT_S,
    RETRY_PAUSE_S,
    CallError,
    Code,
    Link,
    SensorClient,
    SensorError,
)
from dwellctl.links.stage_tries import StageTries
from dwellctl.links.stop_request import StopRequest
from dwellctl.links.watchdog import Watchdog
from dwellctl.recording.plan import LookPlan
from dwellctl.recording.stack import StackFile
from dwellctl.runs.summary import RunState
from dwellctl.service.driver.sensor_change import check_unchanged

#: A sensor that fires nothing in so many stages running never will.
_IDLE_STAGES = 64
_RELEASE_TIMEOUT_S = 1.0


class Recorder:
    """Records one stack. `interrupt` may come from any thread.

    Attributes:
        fired: The pulses that the sensor has reported.
        may_be_firing: Whether a stage was sent, and the sensor has not confirmed that it is over.
    """

    def __init__(
        self,
        sensor: SensorClient,
        plan: LookPlan,
        stack: StackFile,
        report: Callable[[int], object],
    ) -> None:
        """`report` is told the pulses of each stage."""
        self._sensor, self._plan, self._stack, self._report = sensor, plan, stack, report
        self._name, self._stop = f"record-{uuid.uuid4().hex}", StopRequest()
        self.fired, self.may_be_firing = 0, False
        self._idle = 0

    def interrupt(self) -> None:
        """Abort the sensor, and stop."""
        self._stop.ask(RunState.INTERRUPTED)

    def run(self) -> str:
        """Record until the stack is full or something stops it. Return the fault, if any."""
        while self._unfinished():
            self._record_run(self._plan.allocation(self._name).run_id)
        return self._stop.reason

    def _unfinished(self) -> bool:
        return self._stack.looks < self._plan.looks and not self._stop.aborting

    def _record_run(self, run_id: str) -> None:
        sensor, stop, stage = self._sensor, self._stop, 0
        cells = math.prod(self._plan.description.shape)
        with (
            Link(sensor) as link,
            Lease(sensor, run_id, stop) as lease,
            Watchdog(link, lease, stop, sensor.patience_s, cells) as watchdog,
        ):
            try:
                instance = self._reserve(link, lease, run_id)
                while self._unfinished():
                    if (allocation := self._plan.allocation(self._name)).run_id != run_id:
                        break
                    tries = StageTries(link, watchdog, sensor, self._plan.description)
                    self._keep(allocation, self._acquire(link, tries, allocation, instance))
                    stage = allocation.stage
            except CallError as error:
                stop.ask(RunState.FAILED, "" if stop.aborting else self._explain(error))
            except (DwellError, OSError) as error:
                stop.ask(RunState.FAILED, str(error))
            except BaseException:
                self.interrupt()
                raise
            if stop.aborting:
                lease.aborted.wait(2 * ABORT_TIMEOUT_S)
                self.may_be_firing &= not lease.firing_stopped
        # The lease's thread has ended, so no renewal can follow this.
        if lease.abort_heard or not stop.aborting:
            with Link(sensor) as link, suppress(CallError):
                link.release(run_id, stage, _RELEASE_TIMEOUT_S)

    def _reserve(self, link: Link, lease: Lease, run_id: str) -> str:
        granted = link.reserve(run_id, CALL_TIMEOUT_S)
        lease.hold(granted.lease_s if granted.lease_s > 0 else CALL_TIMEOUT_S)
        before = self._plan.description
        kind = "pulses" if "pulses" in before.kinds else "dwell"
        check_unchanged(before, link.describe(CALL_TIMEOUT_S), kind, self._sensor.address)
        return granted.instance_id

    def _acquire(
        self, link: Link, tries: StageTries, allocation: Allocation, instance: str
    ) -> Returns:
        """Asking the same instance again for a stage fires nothing twice."""
        self.may_be_firing, lapsed = True, False
        while True:
            try:
                if lapsed:
                    link.reserve(allocation.run_id, CALL_TIMEOUT_S)
                returns = tries.acquire(allocation, instance, more=False)
            except CallError as error:
                lapsed = error.code is Code.FAILED_PRECONDITION and tries.trouble_since is not None
                hopeless = tries.trouble_s(0) > self._sensor.patience_s
                if hopeless or self._stop.aborting or not (error.passing or lapsed):
                    raise
                time.sleep(RETRY_PAUSE_S)
            else:
                self.may_be_firing = False
                return returns

    def _keep(self, allocation: Allocation, returns: Returns) -> None:
        fired, look = self._plan.take(allocation, returns)
        self.fired += fired
        if look is not None:
            self._stack.add(look)
        self._report(fired)
        self._idle = 0 if fired else self._idle + 1
        if self._idle >= _IDLE_STAGES:
            raise SensorError("the sensor keeps firing none of the pulses asked: check it")

    def _explain(self, error: CallError) -> str:
        if error.code is Code.FAILED_PRECONDITION:
            return f"the sensor can't be had, since {error.details or 'another run has it'}"
        if error.code is Code.NOT_FOUND:
            return "the sensor restarted, and may have fired the last stage"
        return str(self._sensor.explain(error))

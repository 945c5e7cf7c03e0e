"""Drive one run against one sensor, and stop both safely whatever goes wrong."""

import logging
import math
from collections.abc import Callable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor, wait
from contextlib import contextmanager, suppress
from dataclasses import dataclass

from dwell_api.errors import DwellError
from dwell_api.interpreter_exit import close_at_exit
from dwell_api.status import one_line
from dwellctl.links.lease import ABORT_TIMEOUT_S, Lease
from dwellctl.links.link import (
    IN_PROCESS,
    CallError,
    Link,
    SensorClient,
    SensorError,
    SensorUnreachableError,
)
from dwellctl.links.stop_request import StopRequest
from dwellctl.links.watchdog import Watchdog
from dwellctl.policies.own.adapter import PolicyError
from dwellctl.runs.base_session import BaseSession
from dwellctl.runs.file.run_file import StorageError
from dwellctl.runs.summary import RunState, Summary
from dwellctl.service.driver.stepper import Stepper

log = logging.getLogger("dwellctl.run")
log.addHandler(logging.NullHandler())

UNCONFIRMED = "the sensor did not confirm the abort, and may still be firing"
_RELEASE_TIMEOUT_S = 1.0
WAKE_S = 0.05


@dataclass(eq=False)
class _StopAtExit:
    interrupt: Callable[[], None]
    running: Future[Summary]
    in_driver: bool = False

    def close(self) -> bool:
        self.interrupt()
        return bool(wait([self.running]).done)


class RunDriver:
    """One go at a run. `pause`, `cancel` and `interrupt` may come from any thread, at any time.

    Args:
        session: The run.
        sensor: Its sensor.
        on_progress: Called on the run's thread at each stage and change of state, before anything
            more fires. An exception from it interrupts the run, and `run` raises it.
        quick_progress: Promises that `on_progress` returns at once. The next stage may then be
            recorded before the call, which saves a sync between stages.
    """

    def __init__(
        self,
        session: BaseSession,
        sensor: SensorClient,
        on_progress: Callable[[Summary], object] | None = None,
        *,
        quick_progress: bool = False,
    ) -> None:
        self._session, self._sensor, self._on_progress = session, sensor, on_progress
        self._ahead = quick_progress or on_progress is None
        self._stop = StopRequest()
        self._progress_error: BaseException | None = None
        #: What a user's own policy raised, if that stopped the run.
        self.cause: BaseException | None = None

    @property
    def halted(self) -> bool:
        """Whether an operator has aborted the run at the sensor."""
        return self._stop.halted

    @property
    def stopping(self) -> bool:
        """Whether the run has been asked to stop."""
        return self._stop.state is not None

    def pause(self) -> None:
        """Stop once the present stage has ended."""
        self._stop.ask(RunState.PAUSED)

    def interrupt(self) -> None:
        """Abort the sensor and stop. The run can be resumed."""
        self._stop.ask(RunState.INTERRUPTED)

    def cancel(self) -> None:
        """Abort the sensor and end the run for good."""
        self._stop.ask(RunState.CANCELLED)

    def run(self) -> Summary:
        """Drive the run until it ends or stops, and close its session. Faults don't raise."""
        session = self._session
        with session:
            if not session.state.final:
                self._report()
                session.set_state(*self._drive())
                self._sensor.leave(session.run_id, pending=session.pending)
        self._report()
        summary = session.summary()
        log.info("run %s: %s", session.run_id, f"{summary.state}: {summary.message}".rstrip(": "))
        if self._progress_error is not None:
            raise self._progress_error
        return summary

    @contextmanager
    def aside(self) -> Iterator[Future[Summary]]:
        """`run` on a thread of its own, so that no signal lands in the middle of a write.

        Leaving the block interrupts the run, and waits for it to stop. The end of the main thread
        does so too, since Python then shuts its thread pools.
        """
        with ThreadPoolExecutor(1, "run") as thread:
            try:
                running = thread.submit(self.run)
                close_at_exit(at_exit := _StopAtExit(self.interrupt, running))
                yield at_exit.running
            finally:
                self.interrupt()

    def run_aside(self, meanwhile: Callable[[], object] = lambda: None) -> Summary:
        """Wait for `aside`, calling `meanwhile` many times a second. Windows then takes signals."""
        with self.aside() as running:
            while not wait([running], WAKE_S).done:
                meanwhile()
        return running.result()

    def _drive(self) -> tuple[RunState, str]:
        session, sensor, stop = self._session, self._sensor, self._stop
        cells = math.prod(session.description.shape)
        with (
            Link(sensor, brief=bool(session.summary().watch)) as link,
            Lease(sensor, session.name_of(session.stage + 1)[0], stop) as lease,
            Watchdog(link, lease, stop, sensor.patience_s, cells) as watchdog,
        ):
            stepper = Stepper(
                session, sensor, link, lease, watchdog, stop, self._report, ahead=self._ahead
            )
            try:
                session.prepare()
                stepper.run()
            except Exception as error:
                state, message = self._diagnose(error)
                if isinstance(error, SensorError) and not (stepper.may_be_firing or stop.aborting):
                    # Nothing of ours fires, and an abort could stop another copy of this run.
                    if not isinstance(error, SensorUnreachableError):
                        self._release(stepper)
                    self._guarded(stepper.settle)
                    self._guarded(session.catch_up)
                    return state, message
                stop.ask(state, message)
            except BaseException:
                self.interrupt()
                raise
            if stop.aborting:
                lease.aborted.wait(2 * ABORT_TIMEOUT_S)
                self._guarded(stepper.collect_aborted)
            self._guarded(stepper.settle)
            if lease.abort_heard or not stop.aborting:
                self._release(stepper)
        return self._outcome(stepper, whole=self._guarded(session.catch_up) and session.intact)

    def _guarded(self, step: Callable[[], object]) -> bool:
        """Take a step of the stop, whose failure must not keep the rest of it from happening."""
        try:
            step()
        except Exception as error:
            self._stop.ask(*self._diagnose(error))
            return False
        return True

    def _diagnose(self, error: Exception) -> tuple[RunState, str]:
        if isinstance(error, SensorUnreachableError | StorageError):
            return RunState.INTERRUPTED, str(error)
        if isinstance(error, PolicyError):
            self.cause = error.__cause__
        if isinstance(error, DwellError):
            return RunState.FAILED, str(error)
        if isinstance(error, MemoryError):
            return RunState.INTERRUPTED, "the controller is out of memory: free some"
        log.error("run %s: the controller failed", self._session.run_id, exc_info=error)
        return RunState.FAILED, f"the controller failed ({type(error).__name__})"

    def _outcome(self, stepper: Stepper, *, whole: bool) -> tuple[RunState, str]:
        session, stop = self._session, self._stop
        if stop.state is None:
            return session.ending()
        if session.done and whole and stop.state is not RunState.FAILED:
            last = session.summary().stages[-1:]
            if not (stop.aborting and any(each.lost or each.pulses < each.asked for each in last)):
                return session.ending()
        warning = ""
        if stop.aborting and stepper.may_be_firing:
            address = self._sensor.address
            how = "" if address == IN_PROCESS else f"with 'dwellctl abort --sensor {address}', or "
            warning = f"{UNCONFIRMED}: stop it {how}at the radar"
        return stop.state, "; ".join(filter(None, (stop.reason, warning)))

    def _release(self, stepper: Stepper) -> None:
        with suppress(CallError):  # An unreleased lease lapses by itself.
            stepper.release(_RELEASE_TIMEOUT_S)

    def _report(self) -> None:
        if self._on_progress is not None and self._progress_error is None:
            try:
                self._on_progress(self._session.summary())
            except BaseException as error:
                self._progress_error = error
                cause = one_line(f"on_progress raised {type(error).__name__}: {error}")
                self._stop.ask(RunState.INTERRUPTED, cause)

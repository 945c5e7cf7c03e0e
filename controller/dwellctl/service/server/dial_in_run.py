"""A run whose sensor calls the controller, and so sets the pace."""

import asyncio
import logging
import math
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar

from dwell_api.errors import ContractError
from dwell_api.model import Allocation, Returns
from dwell_api.rules import stage_seconds
from dwell_api.status import StatusError
from dwellctl.links.link import UNKNOWN_STAGE_TIMEOUT_S, stage_deadline_s
from dwellctl.links.transfer import SLOWEST_BYTES_A_SECOND
from dwellctl.runs.session import Session
from dwellctl.runs.summary import RunState, Summary
from dwellctl.service.server.calls import SILENCE_S
from dwellctl.service.server.live_run import UNREACHED, Listener, LiveRun, broken_by, on_thread
from dwellctl.service.server.refusals import not_given_out
from dwellctl.service.server.store import Store

log = logging.getLogger("dwellctl.server")

Value = TypeVar("Value")


class DialInRun(LiveRun):
    """Callers hold the run's lock. Its loop is in memory from the first call to the stop."""

    def __init__(
        self,
        summary: Summary,
        listener: Listener,
        store: Store,
        lock: asyncio.Lock,
        stage_timeout_s: float | None,
    ) -> None:
        super().__init__(summary, listener)
        self._store, self._lock, self._stage_timeout_s = store, lock, stage_timeout_s
        self._thread = ThreadPoolExecutor(1, "dial-in")
        self._session: Session | None = None
        self._alarm: asyncio.Task[None] | None = None
        self._expect_call(None)

    @property
    def holds_file(self) -> bool:
        return self._session is not None

    def hear_from(self) -> None:
        """Note that a stage's returns are arriving, which may take a while on a slow link."""
        self._heard_at = time.monotonic()

    async def ask(self, instance: str) -> Allocation | None:
        """The stage for this instance to fire; None if the run has stopped in its place."""

        def give(session: Session) -> Allocation | None:
            if session.pending and session.instance != instance:
                _finish(session, None, self.stopping, "another instance of the sensor had it")
            if session.done or (self.stopping and not session.pending):
                return None
            return session.ask(instance)

        allocation = await self._advance(give)
        self._expect_call(allocation)
        return allocation

    async def finish(self, stage: int, returns: Returns | None) -> None:
        """Record a stage's returns, or with None that it has none."""

        def record(session: Session) -> None:
            if not session.pending or stage != session.loop.stage + 1:
                raise not_given_out(stage)
            _finish(session, returns, self.stopping, "the sensor said so")

        await self._advance(record)
        self._expect_call(None)

    async def stop(self, state: RunState, message: str = "") -> None:
        state = self._ask_to_stop(state)
        firing = self._session is not None and self._session.pending
        if not (state is RunState.PAUSED and firing):
            await self._close(state, message)

    async def _advance(self, step: Callable[[Session], Value]) -> Value:
        """Take a step on the run's thread, and stop the run if that is now due."""

        def work() -> tuple[Session, Value]:
            if self._session is None:
                self._session = self._store.resume(self.summary.run_id)
            return self._session, step(self._session)

        try:
            session, value = await on_thread(self._thread, work)
        except (ContractError, StatusError):  # The request was at fault, and changed nothing.
            raise
        except Exception as error:
            broken = broken_by(error, self.summary)
            await self._close(broken.state, broken.message)
            raise
        if session.done:
            await self._close(*await on_thread(self._thread, session.ending))
        elif self.stopping and not session.pending:
            await self._close(self.stopping)
        else:
            self._publish(session.summary())
        return value

    async def _close(self, state: RunState, message: str = "") -> None:
        run_id = self.summary.run_id

        def work() -> Summary:
            session, self._session = self._session, None
            if session is None:
                if state is not RunState.CANCELLED or self._store.pending(run_id) is None:
                    return self._store.mark(run_id, state, message)
                session = self._store.resume(run_id)
            with session:
                warning = UNREACHED if session.pending and session.intact else ""
                if state is RunState.CANCELLED and session.pending:
                    _finish(session, None, state, "the run was cancelled")
                session.set_state(state, "; ".join(filter(None, (message, warning))))
            return session.summary()

        self._silence_alarm()
        try:
            summary = await on_thread(self._thread, work)
        except Exception as error:
            broken = broken_by(error, self.summary)
            summary = await on_thread(self._thread, self._store.record_break, broken)
        self._thread.shutdown(wait=False)
        self._publish(summary)
        log.info("run %s: %s", run_id, f"{summary.state}: {summary.message}".rstrip(": "))

    def _expect_call(self, allocation: Allocation | None) -> None:
        """Interrupt the run, and so free its memory, if the sensor stays away too long."""
        self._silence_alarm()
        if not self.summary.state.active:
            return
        deadline_s, transfer_s = self._stage_timeout_s, 0.0
        if allocation is not None and self._session is not None:
            firing_s = stage_seconds(self._session.description, allocation)
            deadline_s = stage_deadline_s(allocation, deadline_s, firing_s)
            size = sum(getattr(value, "nbytes", 0) for value in vars(allocation).values())
            transfer_s = size / SLOWEST_BYTES_A_SECOND
        self._heard_at = -math.inf
        self._alarm = asyncio.create_task(
            self._give_up_after(deadline_s or UNKNOWN_STAGE_TIMEOUT_S, transfer_s)
        )

    async def _give_up_after(self, seconds: float, transfer_s: float) -> None:
        await asyncio.sleep(seconds + transfer_s)
        while (left_s := self._heard_at + SILENCE_S - time.monotonic()) > 0:
            await asyncio.sleep(left_s)
        async with self._lock:
            await self.stop(
                RunState.INTERRUPTED,
                f"the sensor has not called for {seconds:.3g} s: see whether it is frozen, or "
                "raise --stage-timeout",
            )

    def _silence_alarm(self) -> None:
        if self._alarm is not None and self._alarm is not asyncio.current_task():
            self._alarm.cancel()


def finish_stopped(store: Store, before: Summary, stage: int, returns: Returns | None) -> Summary:
    """Record the stage that a stopped run gave out. Unless that was its last, it stays stopped."""
    if store.pending(before.run_id) != stage:
        raise not_given_out(stage)
    with store.resume(before.run_id) as session:
        try:
            _finish(session, returns, before.state, "the sensor said so")
        except BaseException:
            session.set_state(before.state, before.message)
            raise
        if session.done:
            session.set_state(*session.ending())
        else:
            session.set_state(before.state, before.message.removesuffix(UNREACHED).rstrip("; "))
    return session.summary()


def _finish(
    session: Session, returns: Returns | None, stopping: RunState | None, why_lost: str
) -> None:
    # A sensor that stops itself pauses its run, and then tells what it fired.
    aborted = stopping in (RunState.PAUSED, RunState.INTERRUPTED)
    session.record(returns, decide=stopping is None, aborted=aborted)
    if returns is None:
        stage = session.loop.stage
        log.warning("run %s: stage %d lost its returns: %s", session.run_id, stage, why_lost)

"""What a driver asks of a run or a watch. Both record a stage before they give it out."""

import logging
import time
from abc import ABC, abstractmethod
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from typing import Self

from dwell_api.errors import InputError
from dwell_api.model import Allocation, Description, Returns
from dwellctl.runs.file.run_file import ABANDONED, RunFile, StorageError
from dwellctl.runs.summary import RunState, Summary

log = logging.getLogger("dwellctl.run")


class BaseSession(ABC):
    """One run, open for driving. One thread at a time may call it; any may call `summary`.

    After a `StorageError` the loop may be ahead of the file: close the session, and resume.

    Attributes:
        file: The run file.
        description: The sensor, as it was when the run began.
        instance: The sensor instance that the pending stage is meant for.
        intact: Whether the file has all that the loop has taken in.
    """

    def __init__(self, file: RunFile, description: Description) -> None:
        self.file = file
        self.description = description
        self.run_id = file.run_id
        self.instance = ""
        self._summary = file.summary()
        self._writer = ThreadPoolExecutor(1, thread_name_prefix="run-file")
        self._pending: Allocation | None = None
        self._decision_s = 0.0
        self._asked_at = time.perf_counter()
        self.intact = True
        self._closed = False
        if (stage := file.pending()) is not None:
            self._pending = file.allocation(stage)
            self.instance, self._decision_s = file.sent(stage)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    @property
    @abstractmethod
    def done(self) -> bool:
        """Whether no stage is left."""

    @property
    @abstractmethod
    def stage(self) -> int:
        """How many stages are finished and on disk. The loop may be ahead of that."""

    @property
    @abstractmethod
    def policy_to_name(self) -> str:
        """The user's own policy, if a resume would have to be told of it."""

    @property
    def pending(self) -> bool:
        """Whether a stage is recorded and not yet answered."""
        return self._pending is not None

    @property
    def state(self) -> RunState:
        """Where the run stands."""
        return self._summary.state

    @property
    def survives_failure(self) -> bool:
        """Whether the run goes on if the sensor fails in the pending stage."""
        return False

    def summary(self) -> Summary:
        """The run so far."""
        return self._summary

    def name_of(self, stage: int) -> tuple[str, int]:
        """The run id and the number under which the sensor knows a stage."""
        return self.run_id, stage

    def prepare(self) -> None:  # noqa: B027
        """Get ready, on the driver's thread, just before the first stage is asked for."""

    def meanwhile(self) -> None:  # noqa: B027
        """Use the driver's thread, now that a stage is on its way, for what no decision needed."""

    def catch_up(self) -> None:  # noqa: B027
        """Wait until all that follows from the recorded returns is stored, or raise why not."""

    @abstractmethod
    def ending(self) -> tuple[RunState, str]:
        """The state and message of the run once it is done."""

    def ask(self, instance: str = "") -> Allocation:
        """Return the next allocation, once it is on disk as meant for the sensor `instance`."""
        if not self.intact:
            raise StorageError(f"{self.file.path} missed a write: resume the run")
        if self.state is not RunState.RUNNING:
            self.set_state(RunState.RUNNING)
        if self._pending is None:
            start = time.perf_counter()
            allocation = self._next()
            self._decision_s += time.perf_counter() - start
            self.file.add_allocation(allocation, instance, self._decision_s)
            self._give_out(allocation, instance)
            return allocation
        return self._pending

    def withdraw(self) -> None:
        """Take back the pending stage, which must certainly not have fired."""
        self.file.withdraw(self._asked().stage)
        self._pending = None

    @abstractmethod
    def record(
        self,
        returns: Returns | None,
        sensor_s: float | None = None,
        *,
        decide: bool = True,
        aborted: bool = False,
        next_instance: str | None = None,
        before_sync: Callable[[Allocation, str], object] = lambda *_: None,
    ) -> None:
        """Record the pending stage's returns, or with None that it is spent and has none.

        The run's state is left to the caller. Bad returns raise `ContractError` and change nothing.

        Args:
            returns: The pending stage's returns.
            sensor_s: How long they took; by default, since the stage was given out.
            decide: Whether to work out the next stage meanwhile.
            aborted: Whether the stage may have been cut short, or was asked for more than once. If
                it is a run's last, what it did not fire becomes one more stage.
            next_instance: The instance that is about to be sent the next stage. After a quick
                decision, that stage is then pending: it shares the returns' sync. Whenever it is
                given, the arrays of `returns` must stay as they are.
            before_sync: Given that stage and its instance just before they go to disk, so that the
                call can be set up meanwhile. It must let nothing fire.
        """

    def set_state(self, state: RunState, message: str = "") -> None:
        """Record where the run stands, unless it is over for good.

        On a disk too full for that, the file reads as interrupted, so a cancel can't take effect.
        """
        if self.state.final:
            return
        summary = self._with_figures(replace(self._summary, state=state, message=message))
        try:
            self.file.set_summary(summary)
        except StorageError as error:
            log.warning("run %s: its state is not recorded: %s", self.run_id, error)
            if state is RunState.CANCELLED:
                message = "; ".join(filter(None, (f"it is not cancelled: {error}", message)))
                summary = replace(summary, state=RunState.INTERRUPTED, message=message)
        self._summary = summary

    def close(self) -> None:
        """Close the run file. A run that is still active becomes interrupted."""
        if self._closed:
            return
        self._closed = True
        with self.file:
            self._writer.shutdown()
            if self.state.active:
                self.set_state(RunState.INTERRUPTED, ABANDONED)

    @abstractmethod
    def _next(self) -> Allocation:
        """The next stage's allocation; the same one until it is recorded as finished."""

    @abstractmethod
    def _with_figures(self, summary: Summary) -> Summary:
        """A summary in a new state, with what the loop knows of the run in that state."""

    def _give_out(self, allocation: Allocation, instance: str) -> None:
        """Make a recorded stage the pending one."""
        self._pending, self.instance = allocation, instance
        self._asked_at = time.perf_counter()

    def _asked(self) -> Allocation:
        if self._pending is None:
            raise InputError(f"run {self.run_id} has no stage to answer: ask for one first")
        return self._pending


def check_resumable(summary: Summary) -> None:
    """Refuse a run that was cancelled."""
    if summary.state is RunState.CANCELLED:
        raise InputError(
            f"run {summary.run_id} was cancelled, which is final: replay it for its "
            f"{'tracks' if summary.watch else 'image'}, or start a new run"
        )

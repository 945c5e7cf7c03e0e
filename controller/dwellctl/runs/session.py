"""The loop and its run file together: ask and tell that survive a crash at any moment."""

import dataclasses
import logging
import math
import time
from collections.abc import Callable, Collection, Iterable
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import ExitStack
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Self

from dwell_api.errors import InputError
from dwell_api.model import MAX_STAGES, Allocation, Description, Returns
from dwellctl.engine.loop import Loop
from dwellctl.policies.own.state import Rule
from dwellctl.policies.registry import is_own, is_trusted, name_of
from dwellctl.runs.file.run_file import ABANDONED, Outcome, RunFile, StorageError
from dwellctl.runs.replay import Replay, script_of, stand_in
from dwellctl.runs.summary import (
    NO_RETURNS,
    RunState,
    StageSummary,
    Summary,
    new_run_id,
    pending_warning,
)
from dwellctl.settings import Settings

log = logging.getLogger("dwellctl.run")

#: Up to this size, storing returns takes less time than a second sync would.
_QUICK_CELLS = 2**17
#: The longest that returns wait for the next allocation. The sensor keeps its copy until then.
_QUICK_DECISION_S = 0.05
#: A checkpoint costs three syncs, so small stages share one.
_CHECKPOINT_CELLS = 2**20


class Session:
    """One run, open for driving. One thread at a time may call it; any may call `summary`.

    After a `StorageError` the loop may be ahead of the file: close the session, and resume.

    Attributes:
        file: The run file.
        loop: The loop. Read it, but advance it only through the session.
        description: The sensor, as it was when the run began.
        instance: The sensor instance that the pending stage is meant for.
        intact: Whether the file has all that the loop has taken in.
    """

    def __init__(self, file: RunFile, loop: Loop, description: Description) -> None:
        self.file = file
        self.loop = loop
        self.description = description
        self.run_id = file.run_id
        self.instance = ""
        self._summary = file.summary()
        self._writer = ThreadPoolExecutor(1, thread_name_prefix="run-file")
        self._pending: Allocation | None = None
        self._cells, self._logged_cells = math.prod(description.shape), 0
        self._decision_s = 0.0
        self._asked_at = time.perf_counter()
        self.intact = True
        self._closed = False
        if (stage := file.pending()) is not None:
            self._pending = file.allocation(stage)
            self.instance, self._decision_s = file.sent(stage)
            loop.adopt(self._pending)

    @classmethod
    def create(
        cls,
        path: str | Path,
        description: Description,
        settings: Settings,
        run_id: str = "",
        sensor: str = "",
        *,
        replace: bool = False,
        earlier: RunFile | None = None,
    ) -> Self:
        """Record a new run, queued. A request that is refused touches no file.

        With an `earlier` run, this one sends that run's allocations again.
        """
        run_id = run_id or new_run_id()
        orders: Iterable[Allocation] = ()
        if earlier is None:
            loop = Loop(description, settings, run_id)
        else:
            name, script = earlier.summary().policy, script_of(earlier)
            orders = map(script.order, range(1, settings.stages + 1))
            loop = Loop(description, settings, run_id, stand_in(name), chosen=name, script=script)
        summary = Summary(
            run_id=run_id,
            name=settings.name,
            sensor=sensor,
            state=RunState.QUEUED,
            message="",
            created=time.time(),
            policy=loop.policy_name,
            send=loop.kind,
            shape=description.shape,
            radar=description.radar,
            stages_planned=settings.stages,
            budget=float(loop.budget),
            warnings=tuple(loop.warnings()),
            notes=tuple(loop.notes()),
        )
        stored = dataclasses.replace(settings, policy=name_of(settings.policy))
        with ExitStack() as undo:
            file = RunFile.create(
                Path(path), description, stored, summary, replace=replace, orders=orders
            )
            loop.script = loop.script and loop.script._replace(order=file.order)
            session = cls(undo.enter_context(file), loop, description)
            undo.pop_all()
        return session

    @classmethod
    def resume(
        cls, path: str | Path, policy: str | Rule | None = None, offered: Collection[str] = ()
    ) -> Self:
        """Open a recorded run where it stopped. It is queued again, if a stage is left.

        A run under a user's own policy goes on under `policy`; else under its own, if that is
        installed or `offered`.
        """
        with ExitStack() as undo:
            file = undo.enter_context(RunFile.open(path, drive=True))
            check_resumable(summary := file.summary())
            if policy is None and is_own(summary.policy) and is_trusted(summary.policy, offered):
                policy = summary.policy
            session = cls(file, Replay(file, policy=policy).finish(), file.description())
            if session.state is not RunState.COMPLETED:
                session.set_state(*session.ending() if session.done else (RunState.QUEUED, ""))
            undo.pop_all()
        return session

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    @property
    def done(self) -> bool:
        """Whether no stage is left."""
        return self.loop.done

    @property
    def pending(self) -> bool:
        """Whether a stage is recorded and not yet answered."""
        return self._pending is not None

    @property
    def state(self) -> RunState:
        """Where the run stands."""
        return self._summary.state

    def summary(self) -> Summary:
        """The run so far."""
        return self._summary

    def ending(self) -> tuple[RunState, str]:
        """The state and message of the run once it is done."""
        if self.loop.unobserved_fraction() == 1:
            return RunState.FAILED, NO_RETURNS
        return RunState.COMPLETED, ""

    def ask(self, instance: str = "") -> Allocation:
        """Return the next allocation, once it is on disk as meant for the sensor `instance`."""
        if not self.intact:
            raise StorageError(f"{self.file.path} missed a write: resume the run")
        if self.state is not RunState.RUNNING:
            self.set_state(RunState.RUNNING)
        if self._pending is None:
            start = time.perf_counter()
            allocation = self.loop.ask()
            self._decision_s += time.perf_counter() - start
            self.file.add_allocation(allocation, instance, self._decision_s)
            self._give_out(allocation, instance)
            return allocation
        return self._pending

    def withdraw(self) -> None:
        """Take back the pending stage, which must certainly not have fired."""
        self.file.withdraw(self._asked().stage)
        self._pending = None

    def tell(self, returns: Returns, sensor_s: float | None = None) -> None:
        """Record the pending stage's returns. After the last stage, the run is complete."""
        self.record(returns, sensor_s)
        if self.done:
            self.set_state(*self.ending())

    def lose(self) -> None:
        """Count the pending stage as spent, with no returns."""
        self.record(None)
        if self.done:
            self.set_state(*self.ending())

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
        """`tell`, or with None `lose`, leaving the run's state to the caller.

        Bad returns raise `ContractError` and change nothing.

        Args:
            returns: The pending stage's returns.
            sensor_s: How long they took; by default, since the stage was given out.
            decide: Whether to work out the next stage meanwhile.
            aborted: Whether the stage may have been cut short. If it is the last, what it did not
                fire becomes one more stage.
            next_instance: The instance that is about to be sent the next stage. After a quick
                decision, that stage is then pending: it shares the returns' sync.
            before_sync: Given that stage and its instance just before they go to disk, so that the
                call can be set up meanwhile. It must let nothing fire.
        """
        start = time.perf_counter()
        allocation = self._asked()
        if sensor_s is None:
            sensor_s = start - self._asked_at
        if returns is not None:
            returns = self.loop.check(returns)
        verdict: Future[tuple[Outcome, float]] = Future()
        stored = self.loop.overfired if returns is None else returns
        write = partial(self.file.add_returns, allocation.stage, stored, sensor_s, verdict.result)
        self.intact = False
        # Unless both are quick, the returns are written on another thread during the decision.
        quick = self._cells <= _QUICK_CELLS and self._decision_s < _QUICK_DECISION_S
        if not (together := quick and decide and next_instance is not None):
            write = partial(self._writer.submit(write).result)
        try:
            outcome = self._advance(allocation, returns, aborted)
            spent = float(self.loop.records[-1].spent)
            verdict.set_result((outcome, spent))
        finally:
            verdict.cancel()  # If the loop failed, this frees the writer, which writes nothing.
        record = self.loop.records[-1]
        stage = StageSummary(
            stage=allocation.stage,
            asked=record.asked,
            pulses=record.spent,
            lost=returns is None,
            decision_s=self._decision_s,
            sensor_s=sensor_s,
        )
        self._pending = following = None
        del allocation, returns, stored
        try:
            if decide and not self.done:
                following = self.loop.ask()
            self._decision_s = time.perf_counter() - start
        finally:
            if together and following and next_instance and self._decision_s < _QUICK_DECISION_S:
                with self.file.transaction():
                    write()
                    self.file.add_allocation(following, next_instance, self._decision_s)
                    before_sync(following, next_instance)
                self._give_out(following, next_instance)
            else:
                write()
            self.intact = True
            self._summary = replace(
                self._summary,
                stages=(*self._summary.stages, stage),
                stages_planned=self._summary.stages_planned + (outcome == "split"),
            )

    def set_state(self, state: RunState, message: str = "") -> None:
        """Record where the run stands, unless it is over for good.

        On a disk too full for that, the file reads as interrupted, so a cancel can't take effect.
        """
        if self.state.final:
            return
        summary = replace(
            self._summary,
            policy=self.loop.policy_name,
            state=state,
            message=message,
            unobserved_fraction=None,
            errors_trusted=None,
        )
        if self.intact and not state.active:
            summary = with_loop_figures(summary, self.loop, pending=self.pending)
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

    def _give_out(self, allocation: Allocation, instance: str) -> None:
        """Make a recorded stage the pending one. The log is folded away while it fires."""
        self._pending, self.instance = allocation, instance
        self._logged_cells += self._cells
        if self._logged_cells >= _CHECKPOINT_CELLS:
            self._logged_cells = 0
            self._writer.submit(self.file.checkpoint)
        self._asked_at = time.perf_counter()

    def _advance(self, allocation: Allocation, returns: Returns | None, aborted: bool) -> Outcome:
        if returns is None:
            self.loop.lose()
            return "lost"
        self.loop.tell(returns)
        last = aborted and self.loop.settings.stages <= allocation.stage < MAX_STAGES
        return "split" if last and self.loop.adopt_remainder(allocation, returns) else "answered"

    def _asked(self) -> Allocation:
        if self._pending is None:
            raise InputError(f"run {self.run_id} has no stage to answer: ask for one first")
        return self._pending


def check_resumable(summary: Summary) -> None:
    """Refuse a run that was cancelled."""
    if summary.state is RunState.CANCELLED:
        raise InputError(
            f"run {summary.run_id} was cancelled, which is final: replay it for its image, "
            "or start a new run"
        )


def with_loop_figures(summary: Summary, loop: Loop, *, pending: bool) -> Summary:
    """Add the figures that only the loop knows to the summary of a run that has stopped."""
    warnings = [*loop.warnings(), *pending_warning(loop.stage + 1 if pending else None)]
    return replace(
        summary,
        unobserved_fraction=float(loop.unobserved_fraction()),
        stopped_early=bool(loop.stopped_early),
        warnings=tuple(warnings),
        errors_trusted=loop.errors_trusted(),
        notes=tuple(loop.notes()),
    )

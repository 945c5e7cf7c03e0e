"""The loop and its run file together: ask and tell that survive a crash at any moment."""

import dataclasses
import math
import time
from collections.abc import Callable, Collection, Iterable
from concurrent.futures import Future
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
from dwellctl.runs.base_session import BaseSession, check_resumable
from dwellctl.runs.file.run_file import Outcome, RunFile
from dwellctl.runs.memory import prefault
from dwellctl.runs.replay import Replay, script_of, stand_in
from dwellctl.runs.summary import (
    NO_RETURNS,
    RunState,
    StageSummary,
    Summary,
    new_run_id,
    new_summary,
    pending_warning,
)
from dwellctl.settings import Settings

#: Up to this size, storing returns takes less time than a second sync would.
_QUICK_CELLS = 2**18
#: The longest that returns wait for the next allocation. The sensor keeps its copy until then.
_QUICK_DECISION_S = 0.05
#: A checkpoint costs three syncs, so small stages share one.
_CHECKPOINT_CELLS = 2**20


class Session(BaseSession):
    """One run of so many stages.

    Attributes:
        loop: The loop. Read it, but advance it only through the session.
    """

    def __init__(self, file: RunFile, loop: Loop, description: Description) -> None:
        super().__init__(file, description)
        self.loop = loop
        self._cells, self._logged_cells = math.prod(description.shape), 0
        if self._pending is not None:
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
        if settings.watch is not None:
            raise InputError("these are the settings of a watch: give them to dwellctl.track")
        run_id = run_id or new_run_id()
        orders: Iterable[Allocation] = ()
        if earlier is None:
            loop = Loop(description, settings, run_id)
        else:
            name, script = earlier.summary().policy, script_of(earlier)
            orders = map(script.order, range(1, settings.stages + 1))
            loop = Loop(description, settings, run_id, stand_in(name), chosen=name, script=script)
        summary = dataclasses.replace(
            new_summary(run_id, settings.name, sensor, description),
            policy=loop.policy_name,
            send=loop.kind,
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

    @property
    def done(self) -> bool:
        return self.loop.done

    @property
    def stage(self) -> int:
        return len(self._summary.stages)

    @property
    def policy_to_name(self) -> str:
        name = self.loop.policy_name
        return "" if self.loop.script or is_trusted(name) else name

    def prepare(self) -> None:
        prefault(self.loop.echoes, self._cells)

    def meanwhile(self) -> None:
        self.loop.work_out_errors()

    def ending(self) -> tuple[RunState, str]:
        if self.loop.unobserved_fraction() == 1:
            return RunState.FAILED, NO_RETURNS
        return RunState.COMPLETED, ""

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
            if next_instance is None or self.done:
                self.loop.work_out_errors()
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

    def _next(self) -> Allocation:
        return self.loop.ask()

    def _with_figures(self, summary: Summary) -> Summary:
        summary = replace(
            summary, policy=self.loop.policy_name, unobserved_fraction=None, errors_trusted=None
        )
        if self.intact and not summary.state.active:
            return with_loop_figures(summary, self.loop, pending=self.pending)
        return summary

    def _give_out(self, allocation: Allocation, instance: str) -> None:
        """The log is folded away while the stage fires."""
        self._logged_cells += self._cells
        if self._logged_cells >= _CHECKPOINT_CELLS:
            self._logged_cells = 0
            self._writer.submit(self.file.checkpoint)
        super()._give_out(allocation, instance)

    def _advance(self, allocation: Allocation, returns: Returns | None, aborted: bool) -> Outcome:
        if returns is None:
            self.loop.lose()
            return "lost"
        self.loop.tell_in_haste(returns)
        last = aborted and self.loop.settings.stages <= allocation.stage < MAX_STAGES
        return "split" if last and self.loop.adopt_remainder(allocation, returns) else "answered"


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

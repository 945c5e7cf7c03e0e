"""A watch's loop and its run file together.

While a frame fires, a second thread tracks the frame before it and plans the one after. Between two
frames there is then only one sync, for the first's returns and the second's orders. Tracks are
given out once they are stored, so no id that anyone has seen is used again after a crash.
"""

import time
from collections import deque
from collections.abc import Callable, Collection
from concurrent.futures import Future
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path
from typing import Self

import numpy as np

from dwell_api.errors import ContractError
from dwell_api.model import Allocation, Description, Returns
from dwell_api.rules import stage_seconds
from dwellctl.engine.ledger import overfired
from dwellctl.engine.watch.clock import Clock, Moment
from dwellctl.engine.watch.loop import WatchLoop
from dwellctl.policies.own.state import Rule
from dwellctl.policies.registry import is_trusted, name_of
from dwellctl.runs.base_session import BaseSession, check_resumable
from dwellctl.runs.file import frames
from dwellctl.runs.file.disk import writing_errors
from dwellctl.runs.file.run_file import Outcome, RunFile
from dwellctl.runs.file.summaries import with_totals
from dwellctl.runs.summary import RunState, Summary, WatchSummary, new_summary, pending_warning
from dwellctl.runs.watch_file import name_at_sensor, stored_frames
from dwellctl.settings import MAX_FRAMES, Settings
from dwellctl.tracking.frame import Frame

#: A sensor that fails in so many frames running is taken for broken.
_MOST_FAILURES = 3
#: The log is folded away once in so many frames, since that costs three syncs.
_CHECKPOINT_FRAMES = 16
#: Tracking holds Python's lock, so it waits for the next frame's orders to have left.
_SENDING_S = 0.003
_DARK = "No pulses are being fired, so the tracks only coast: check the sensor and the policy."
CAPPED = "the sensor's cap on a run's pulses is reached"


class WatchSession(BaseSession):
    """One watch, open for driving.

    Attributes:
        loop: The loop, which belongs to the second thread.
        on_frame: Called on that thread with each frame, once its tracks are stored. The radar
            waits only if that outlasts the next frame. An exception from it stops the watch.
    """

    def __init__(self, file: RunFile, loop: WatchLoop) -> None:
        super().__init__(file, loop.description)
        self.loop, self._clock = loop, Clock()
        self.on_frame: Callable[[Frame], object] = lambda _: None
        self._summary = replace(self._summary, policy=loop.policy_name, warnings=())
        with file.reading() as database:
            self._totals = frames.read_totals(database)
        self._stored = file.stages()
        self._stage = self._planned = self._stored[-1].stage if self._stored else 0
        self._last = loop.watching.frames or MAX_FRAMES
        #: The allocations of the frames that are planned and not finished.
        self._plans: deque[Allocation] = deque()
        self._work: Future[None] | None = None
        self._overfired: Returns | None = None
        self._failures, self._dark, self._ended_at = 0, 0, 0.0

    @classmethod
    def create(
        cls,
        path: str | Path,
        description: Description,
        settings: Settings,
        run_id: str = "",
        sensor: str = "",
        *,
        endless: bool,
        replace_file: bool = False,
    ) -> Self:
        """Record a new watch, queued. `endless` is the sensor's `takes_endless_runs`."""
        loop = WatchLoop(description, settings)
        summary = new_summary(run_id, settings.name, sensor, description)
        loop.run_id = summary.run_id
        summary = replace(
            summary, policy=loop.policy_name, budget=loop.rota.budget, notes=tuple(loop.notes())
        )
        totals = frames.Totals(
            summary=WatchSummary(), warnings=tuple(loop.warnings()), endless=endless
        )
        stored = replace(settings, policy=name_of(settings.policy), watch=loop.watching)
        with ExitStack() as undo:
            file = RunFile.create(
                Path(path), description, stored, summary, replace=replace_file, totals=totals
            )
            session = cls(undo.enter_context(file), loop)
            undo.pop_all()
        return session

    @classmethod
    def resume(
        cls, path: str | Path, policy: str | Rule | None = None, offered: Collection[str] = ()
    ) -> Self:
        """Open a recorded watch where it stopped. `policy` and `offered` are as for a run."""
        with ExitStack() as undo:
            file = undo.enter_context(RunFile.open(path, drive=True))
            check_resumable(summary := file.summary())
            loads = bool(policy) or is_trusted(summary.policy, offered)
            chosen = policy or summary.policy
            loop = WatchLoop(
                file.description(), file.settings(), file.run_id, chosen=chosen, loads=loads
            )
            session = cls(file, loop)
            session.set_state(RunState.QUEUED)
            undo.pop_all()
        return session

    @property
    def done(self) -> bool:
        """Whether no frame is left. That is known a frame ahead, so it waits for nothing."""
        return self._stage >= self._last

    @property
    def stage(self) -> int:
        return self._stage

    @property
    def survives_failure(self) -> bool:
        return self._failures + 1 < _MOST_FAILURES

    def summary(self) -> Summary:
        return with_totals(self._summary, self._totals)

    @property
    def policy_to_name(self) -> str:
        return "" if is_trusted(self.loop.policy_name) else self.loop.policy_name

    def name_of(self, stage: int) -> tuple[str, int]:
        return name_at_sensor(self.run_id, stage, endless=self._totals.endless)

    def prepare(self) -> None:
        """Find the tracks again in the frames of the window, and plan the first two frames."""
        loop, totals, stored = self.loop, self._totals, self._stored
        if totals.exposure:
            loop.rota.charge(np.array(totals.exposure, np.uint32))
        for stage in stored:
            allocation, returns = self.file.allocation(stage.stage), self.file.returns(stage.stage)
            with self.file.reading() as database:
                moment = self._clock.recall(
                    frames.read_moment(database, stage.stage), lost=stage.lost
                )
            if stage.stage > totals.summary.frames:
                loop.rota.charge(loop.fired(allocation, returns))
                self._track(allocation, returns, moment, stage.sensor_s, 0.0)
                continue
            loop.observe(allocation, None if stage.lost else returns, moment)
            if stage.stage == totals.summary.frames:
                last = next(stored_frames(self.file, stage.stage - 1))
                loop.tracker.take_ids(last.tracks, totals.summary.tracks + 1)
        if self._pending is not None:
            self._plans.append(self._pending)
            loop.rota.charge(loop.fired(self._pending))
            self._planned += 1
        self._work = self._writer.submit(self._plan_up_to, self._stage + 2)
        self._work.exception()  # Whether any frame is left is then known.

    def catch_up(self) -> None:
        if self._work is not None:
            self._work.result()

    def ending(self) -> tuple[RunState, str]:
        watch = self._totals.summary
        if watch.frames == watch.frames_lost:
            return RunState.FAILED, "no frame gave any returns: mend the sensor, and start again"
        return RunState.COMPLETED, "" if watch.frames == self.loop.watching.frames else CAPPED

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
        now, allocation = time.perf_counter(), self._asked()
        took_s = now - self._asked_at if sensor_s is None else sensor_s
        if lost := returns is None:
            stored, moment = self._overfired, self._clock.guess()
        else:
            stored = self._checked(allocation, returns)
            moment = self._clock.stamp(stored.time_s, waited_s=took_s if aborted else None)
        # Whatever became of that work, these returns are stored first.
        sound = self._work is not None and self._work.exception() is None
        more = sound and decide and len(self._plans) > 1
        spent = self.loop.fired(allocation, stored).sum(dtype=np.int64)
        self.intact, self._decision_s = False, time.perf_counter() - now
        with self.file.transaction() as database:
            verdict: tuple[Outcome, float] = ("lost" if lost else "answered", float(spent))
            self.file.add_returns(allocation.stage, stored, took_s, lambda: verdict)
            frames.add_moment(database, allocation.stage, moment)
            if more and next_instance:
                self.file.add_allocation(self._plans[1], next_instance, self._decision_s)
                before_sync(self._plans[1], next_instance)
        self.intact, self._stage, self._pending = True, allocation.stage, None
        self._failures, self._overfired = (self._failures + 1) * lost, None
        if self._plans:
            self._plans.popleft()
        if more and next_instance:
            self._give_out(self._plans[0], next_instance)
        cycle_s, self._ended_at = self._ended_at and now - self._ended_at, now
        if sound:
            frame = allocation, stored, moment, took_s, cycle_s
            self._work = self._writer.submit(self._while_firing, *frame, decide=decide)
        else:
            self.catch_up()

    def _checked(self, allocation: Allocation, returns: Returns) -> Returns:
        try:
            return self.loop.check(allocation, returns)
        except ContractError:
            self._overfired = overfired(self.description, allocation, returns)
            raise

    def _next(self) -> Allocation:
        if not self._plans:
            self.catch_up()
        return self._plans[0]

    def _with_figures(self, summary: Summary) -> Summary:
        out = self.pending and not summary.state.active
        return replace(summary, warnings=tuple(pending_warning(self._stage + 1 if out else None)))

    def _while_firing(
        self,
        allocation: Allocation,
        stored: Returns | None,
        moment: Moment,
        took_s: float,
        cycle_s: float,
        *,
        decide: bool,
    ) -> None:
        time.sleep(min(_SENDING_S, took_s / 20))
        self._track(allocation, stored, moment, took_s, cycle_s)
        if decide:
            self._plan_up_to(allocation.stage + 2)
        if allocation.stage % _CHECKPOINT_FRAMES == 0:
            self.file.checkpoint()

    def _plan_up_to(self, stage: int) -> None:
        while self._planned < min(stage, self._last) and not self.loop.rota.exhausted:
            self._plans.append(self.loop.plan(self._planned + 1))
            self._planned += 1
        if self.loop.rota.exhausted:
            self._last = self._planned

    def _track(
        self,
        allocation: Allocation,
        stored: Returns | None,
        moment: Moment,
        took_s: float,
        cycle_s: float,
    ) -> None:
        """Take in a stored frame, store its tracks and the new totals, and give it out."""
        loop, totals, before = self.loop, self._totals, self._totals.summary
        lost = stored is None or stored.means is None
        frame = loop.observe(allocation, None if lost else stored, moment)
        fired = loop.fired(allocation, stored).ravel()
        pulses = int(fired.sum(dtype=np.int64))
        firing_s = min(took_s, stage_seconds(self.description, allocation) or took_s)
        firing_s *= (not lost) * pulses / max(allocation.total, 1)
        summary = WatchSummary(
            frames=allocation.stage,
            frames_lost=before.frames_lost + lost,
            pulses=before.pulses + pulses,
            pulses_lost=before.pulses_lost + pulses * lost,
            tracks=max([before.tracks, *(track.id for track in frame.tracks)]),
            firing_s=before.firing_s + firing_s,
            idle_s=before.idle_s + max(cycle_s - firing_s, 0),
        )
        self._dark = (self._dark + 1) * (not pulses)
        dark = self._dark >= _MOST_FAILURES
        warnings = (*_on_losses(summary), *[_DARK] * dark, *loop.warnings())
        totals = replace(totals, summary=summary, warnings=warnings)
        if self.description.limits.cell_pulses_per_run:
            exposure = fired + np.array(totals.exposure or 0, np.int64)
            totals = replace(totals, exposure=tuple(exposure.tolist()))
        with self.file.transaction() as database:
            frames.add_tracks(database, frame, frames.window_of(self.description.shape))
            frames.write_totals(database, totals)
        self._totals = totals
        with writing_errors(self.file.path.parent):
            self.on_frame(frame)


def _on_losses(watch: WatchSummary) -> list[str]:
    if not watch.frames_lost:
        return []
    return [
        f"The returns of {watch.frames_lost:,} frame{'s' * (watch.frames_lost > 1)} were lost, and "
        "the tracks coasted: see the sensor's log."
    ]

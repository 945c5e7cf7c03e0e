"""The runs of a served controller, and what may be done to each in each state."""

import asyncio
import logging
from collections.abc import AsyncGenerator, Callable, Mapping
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import Any, TypeVar
from weakref import WeakValueDictionary

import grpc

from dwell_api.errors import DwellError, InputError
from dwell_api.model import Allocation, Description, Returns
from dwell_api.status import StatusError
from dwellctl.links.link import SensorClient
from dwellctl.runs.base_session import BaseSession
from dwellctl.runs.file.run_file import ABANDONED, StorageError
from dwellctl.runs.memory import trim_after
from dwellctl.runs.session import Session
from dwellctl.runs.summary import RunState, Summary
from dwellctl.runs.watch_session import WatchSession
from dwellctl.service.messages.equality import equal_values
from dwellctl.service.messages.run import DIAL_IN
from dwellctl.service.server.dial_in_run import DialInRun, finish_stopped
from dwellctl.service.server.limits import ServerLimits, Workspace, exhausted
from dwellctl.service.server.live_run import Listener, LiveRun, on_thread
from dwellctl.service.server.refusals import (
    check_dials_in,
    check_not_driven,
    check_policy_offered,
    is_finished,
    other_request,
)
from dwellctl.service.server.sensor_queue import QueuedRun, SensorQueue, stop_idle_run
from dwellctl.service.server.store import Store, check_stored_run_id
from dwellctl.settings import Settings

log = logging.getLogger("dwellctl.server")

Code = grpc.StatusCode
Value = TypeVar("Value")

_CANCEL_WAIT_S = 10.0
_REMEMBERED_STOPS = 64


class Controller:
    """Only queued and running runs are in memory. The rest are read from their files.

    A run's lock is held across each change of its state, so changes never interleave.

    Attributes:
        sensor_queues: Each named sensor's queue.
        workspace: Room for work on grids outside a run's own turn.
        uploads: Room for the arrays that come with new runs.
    """

    def __init__(
        self,
        store: Store,
        sensors: Mapping[str, SensorClient],
        capacity: ServerLimits,
        stage_timeout_s: float | None = None,
        listener: Listener | None = None,
    ) -> None:
        self.store, self.capacity = store, capacity
        self.sensor_queues = {name: SensorQueue(sensor) for name, sensor in sensors.items()}
        self.workspace, self.uploads = Workspace(capacity.cells), Workspace(capacity.cells)
        self._stage_timeout_s, self._listener = stage_timeout_s, listener
        self._live: dict[str, LiveRun] = {}
        # A full disk can keep a run's last state out of its file.
        self._last_stops: dict[str, Summary] = {}
        self._locks: WeakValueDictionary[str, asyncio.Lock] = WeakValueDictionary()
        self._arriving: list[str] = []  # The sensor of each run that is being recorded.
        self._closing = False
        # Apart, so that long work never stands before a look-up or a cancel.
        self._quick = ThreadPoolExecutor(2, "look-up")
        self._slow = ThreadPoolExecutor(4, "grids")
        self._stops = ThreadPoolExecutor(8, "stop")

    def sensor_queue(self, sensor: str, code: Code = Code.NOT_FOUND) -> SensorQueue:
        """The queue of a sensor that the operator named."""
        if sensor not in self.sensor_queues:
            known = (
                f"choose one of {', '.join(self.sensor_queues)}"
                if self.sensor_queues
                else "it has none"
            )
            raise StatusError(code, f"this controller has no sensor {sensor[:80]!r}: {known}")
        return self.sensor_queues[sensor]

    def active(self) -> list[Summary]:
        """The runs that are queued or running."""
        return [run.summary for run in self._live.copy().values()]

    def check_room(self, sensor: str) -> None:
        """Refuse one more run on a sensor whose queue is full."""
        if self._closing:
            raise StatusError(Code.UNAVAILABLE, "the controller is stopping")
        runs = self._arriving.count(sensor) + sum(run.sensor == sensor for run in self.active())
        if sensor == DIAL_IN and runs >= self.capacity.dial_in:
            raise exhausted(
                f"this controller takes {self.capacity.dial_in} sensors that dial in at a time: "
                "wait for a run to end, or raise its --max-dial-in"
            )
        if sensor != DIAL_IN and runs > self.capacity.queue:
            raise exhausted(
                f"the queue of sensor {sensor} is full at {self.capacity.queue} waiting: "
                "wait for a run to end, or raise the controller's --max-queue"
            )

    async def quickly(self, work: Callable[..., Value], *values: Any) -> Value:
        """Do a little blocking work."""
        return await on_thread(self._quick, work, *values)

    async def slowly(self, work: Callable[..., Value], *values: Any) -> Value:
        """Do blocking work that grows with the grid."""
        return await on_thread(self._slow, work, *values)

    async def get(self, run_id: str) -> Summary:
        """A run as it stands."""
        if (run := self._live.get(run_id)) and run.holds_file:
            return run.summary
        async with self._lock(run_id):  # Its file says "queued" or "running" while it is changed.
            return await self._get(run_id)

    async def find(self, run_id: str) -> Summary | None:
        """A run as it stands, or None if the id is free."""
        return await self.get(run_id) if self.store.path(run_id).exists() else None

    async def page(self, size: int, token: str) -> tuple[list[Summary], str]:
        """A page of runs, and the next page's token."""
        before = dict(self._live)
        stored, token = await self.slowly(self.store.page, size, token)
        runs = [(self._live.get(run.run_id) or before.get(run.run_id), run) for run in stored]
        return [
            live.summary if live and (live.holds_file or not run.state.final) else self._told(run)
            for live, run in runs
        ], token

    async def watch(self, run_id: str) -> AsyncGenerator[Summary, None]:
        """Yield a run as it stands and at each change, until it stops."""
        summary = await self.get(run_id)
        while summary.state.active and run_id not in self._live:  # Another process drives its file.
            yield summary
            await asyncio.sleep(1)
            summary = await self.get(run_id)
        if run := self._live.get(run_id):
            async for summary in run.follow():
                yield summary
        else:
            yield summary

    async def start(
        self, run_id: str, sensor: str, description: Description | None, settings: Settings
    ) -> Summary:
        """Record and queue a run, or return the one that this same request started.

        `description` may be None if the run is known to exist.
        """
        path = self.store.path(run_id)

        def record(description: Description) -> Summary:
            check_policy_offered(str(settings.policy), self.store.policies)
            create: Callable[..., BaseSession] = Session.create
            if settings.watch:
                create = partial(WatchSession.create, endless=self._takes_endless_runs(sensor))
            with create(path, description, settings, run_id, sensor) as session:
                return session.summary()

        async with self._lock(run_id):
            if description is None or path.exists():
                await self.slowly(self._check_same, run_id, sensor, description, settings)
                return await self._get(run_id)
            self.check_room(sensor)
            self._arriving.append(sensor)
            try:
                summary = await self.slowly(record, description)
            finally:
                self._arriving.remove(sensor)
            if self._closing:
                return await self._get(run_id)
            return self._activate(summary)

    async def pause(self, run_id: str, *, now: bool = False) -> Summary:
        """Have a run stop after its current stage, or abort that `now`."""
        async with self._lock(run_id):
            summary = await self._get(run_id)
            if not (run := self._live.get(run_id)):
                # A controller that died may have left the radar firing.
                stopped = now and summary.state.resumable and summary.sensor in self.sensor_queues
                if stopped and await self.quickly(self.store.pending, run_id) is not None:
                    return await self._stop_idle(summary, RunState.INTERRUPTED)
                return check_not_driven(summary)
            await run.stop(RunState.INTERRUPTED if now else RunState.PAUSED)
            if (
                isinstance(run, QueuedRun)
                and run not in self.sensor_queues[run.summary.sensor].runs
            ):
                await run.stopped()
            return run.summary

    async def resume(self, run_id: str) -> Summary:
        """Queue a stopped run again."""
        async with self._lock(run_id):
            summary, run = await self._get(run_id), self._live.get(run_id)
            if run and run.stopping:
                raise StatusError(
                    Code.FAILED_PRECONDITION,
                    f"run {run_id} is still stopping: resume it once it is {run.stopping}",
                )
            if summary.state is RunState.CANCELLED:
                raise StatusError(
                    Code.FAILED_PRECONDITION,
                    f"run {run_id} was cancelled, which is final: fetch it, or start a new run",
                )
            if not summary.state.resumable:
                return summary
            if summary.sensor != DIAL_IN:
                self.sensor_queue(summary.sensor, Code.FAILED_PRECONDITION)
            self.capacity.check_grid(summary.shape)
            self.check_room(summary.sensor)
            return self._activate(summary)

    async def cancel(self, run_id: str) -> Summary:
        """End a run for good."""
        async with self._lock(run_id):
            if run := self._live.get(run_id):
                await run.stop(RunState.CANCELLED)
                with suppress(TimeoutError):
                    await asyncio.wait_for(run.stopped(), _CANCEL_WAIT_S)
            summary = await self._get(run_id)
            if not summary.state.resumable:
                return summary if run_id in self._live else check_not_driven(summary)
            return await self._stop_idle(summary, RunState.CANCELLED)

    async def ask(self, run_id: str, instance: str) -> tuple[Summary, Allocation | None]:
        """The run, and the stage for a sensor that dials in to fire, if there is one."""
        async with self._lock(run_id):
            summary = check_dials_in(await self._get(run_id))
            if not isinstance(run := self._live.get(run_id), DialInRun):
                return summary, None
            allocation = await run.ask(instance)
            return run.summary, allocation

    def hear_from(self, run_id: str) -> None:
        """Note that the returns of a sensor that dials in are arriving."""
        if isinstance(run := self._live.get(run_id), DialInRun):
            run.hear_from()

    async def finish(self, run_id: str, stage: int, returns: Returns | None) -> Summary:
        """Record the returns of a sensor that dials in, or with None that a stage has none."""
        async with self._lock(run_id):
            summary = await self._get(run_id)
            if is_finished(summary, stage, told=returns is not None):
                return summary
            if isinstance(run := self._live.get(run_id), DialInRun):
                await run.finish(stage, returns)
                return run.summary
            after = await on_thread(
                self._stops, finish_stopped, self.store, summary, stage, returns
            )
            self._changed(summary, after)
            return after

    async def close(self) -> None:
        """Interrupt every run, abort the sensors, and wait until all is on disk."""
        self._closing = True

        async def interrupt(run_id: str, run: LiveRun) -> None:
            async with self._lock(run_id):
                if run.summary.state.active:
                    await run.stop(RunState.INTERRUPTED)
            await run.stopped()

        # From the back of each queue, so that no run is given a turn on the way out.
        await asyncio.gather(*(interrupt(*each) for each in reversed(self._live.items())))

    def join(self) -> None:
        """Wait for the threads, once no call can reach them."""
        sensor_queues = [
            each
            for sensor_queue in self.sensor_queues.values()
            for each in (sensor_queue.thread, sensor_queue.enquiries)
        ]
        for threads in (*sensor_queues, self._quick, self._slow, self._stops):
            threads.shutdown(cancel_futures=True)

    def _lock(self, run_id: str) -> asyncio.Lock:
        check_stored_run_id(run_id)
        return self._locks.setdefault(run_id, asyncio.Lock())

    async def _get(self, run_id: str) -> Summary:
        """The file is the truth, except of a run that is live here. The caller holds the lock."""
        if (run := self._live.get(run_id)) and run.holds_file:
            return run.summary
        try:
            stored = await self.quickly(self.store.summary, run_id)
        except DwellError as error:
            run = self._live.get(run_id)
            if run or (isinstance(error, StorageError) and run_id in self._last_stops):
                return run.summary if run else self._last_stops[run_id]
            raise
        if run and stored.state.final and not run.holds_file:  # Another process has finished it.
            await run.stop(RunState.PAUSED)
            await run.stopped()
        return run.summary if run else self._told(stored)

    async def _stop_idle(self, summary: Summary, state: RunState) -> Summary:
        sensor_queue = self.sensor_queues.get(summary.sensor)
        run = (self.store, summary.run_id, sensor_queue and sensor_queue.sensor)
        after = await on_thread(self._stops, stop_idle_run, *run, state)
        self._changed(summary, after)
        return after

    def _told(self, stored: Summary) -> Summary:
        """A stored run, with the cause of its stop if a full disk kept that out of its file."""
        stop = self._last_stops.get(stored.run_id)
        unrecorded = stored.message == ABANDONED and stop and stop.frames == stored.frames
        return stop if stop and unrecorded else stored

    def _activate(self, summary: Summary) -> Summary:
        """Queue a recorded run. Until its turn, its file says what a crash would leave true."""
        run_id = summary.run_id
        summary = replace(
            summary,
            state=RunState.QUEUED,
            message="",
            unobserved_fraction=None,
            errors_trusted=None,
            warnings=() if summary.stages else summary.warnings,
        )
        self._last_stops.pop(run_id, None)
        if summary.sensor == DIAL_IN:
            self._live[run_id] = DialInRun(
                summary, self._changed, self.store, self._lock(run_id), self._stage_timeout_s
            )
        else:
            sensor_queue = self.sensor_queues[summary.sensor]
            self._live[run_id] = QueuedRun(summary, self._changed, self.store, sensor_queue)
        log.info("run %s: queued on %s", run_id, summary.sensor)
        return self._live[run_id].summary

    def _changed(self, before: Summary, after: Summary) -> None:
        for stage in after.stages[len(before.stages) :]:
            log.info("run %s: stage %d spent %.10g", after.run_id, stage.stage, stage.pulses)
        if not after.state.active:
            self._live.pop(after.run_id, None)
            self._slow.submit(trim_after, after.shape)
            self._last_stops.pop(after.run_id, None)
            self._last_stops[after.run_id] = after
            if len(self._last_stops) > _REMEMBERED_STOPS:
                del self._last_stops[next(iter(self._last_stops))]
        if self._listener is not None:
            self._listener(before, after)

    def _takes_endless_runs(self, sensor: str) -> bool:
        if sensor == DIAL_IN:
            raise InputError(
                "a sensor that dials in can't keep a watch: serve it, and name it here"
            )
        return self.sensor_queues[sensor].sensor.peek().takes_endless_runs

    def _check_same(
        self, run_id: str, sensor: str, description: Description | None, settings: Settings
    ) -> None:
        with self.store.open(run_id) as file:
            alike = file.summary().sensor == sensor and equal_values(file.settings(), settings)
            if not alike or (
                sensor == DIAL_IN and not equal_values(file.description(), description)
            ):
                raise other_request(run_id)

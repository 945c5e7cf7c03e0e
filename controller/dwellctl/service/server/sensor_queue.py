"""A named sensor's queue, and the runs in it."""

import asyncio
import logging
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

from dwellctl.links.link import SensorClient
from dwellctl.runs.summary import RunState, Summary
from dwellctl.runs.watch_session import WatchSession
from dwellctl.service.driver.run_driver import RunDriver
from dwellctl.service.server.live_run import UNREACHED, Listener, LiveRun, broken_by, on_thread
from dwellctl.service.server.store import Store

log = logging.getLogger("dwellctl.server")

_HALTED_AHEAD = "an operator aborted the run ahead of this one at the sensor"


class SensorQueue:
    """One sensor's runs, first come first served. Only the first holds memory or an open file.

    Attributes:
        sensor: The sensor.
        runs: The run whose turn it is, then those that wait.
        thread: Where the first of them is driven.
        enquiries: Where the sensor is asked about itself, so that a frozen one holds up no other.
    """

    def __init__(self, sensor: SensorClient) -> None:
        self.sensor = sensor
        self.runs: list[QueuedRun] = []
        self.thread = ThreadPoolExecutor(1, "run")
        self.enquiries = ThreadPoolExecutor(4, "describe")

    def join(self, run: "QueuedRun") -> None:
        """Put a run at the back."""
        self.runs.append(run)
        self._move_up()

    def leave(self, run: "QueuedRun") -> None:
        """Take a run out, if it is in, and give the first its turn."""
        if run in self.runs:
            self.runs.remove(run)
        self._move_up()

    def _move_up(self) -> None:
        if self.runs:
            self.runs[0].wake()
        for run in self.runs[1:]:
            run.wait_for(self.runs[0].summary.run_id)


class QueuedRun(LiveRun):
    """A run on a sensor that the controller dials, from joining the queue to stopping."""

    def __init__(
        self, summary: Summary, listener: Listener, store: Store, sensor_queue: SensorQueue
    ) -> None:
        super().__init__(summary, listener)
        self._store, self._sensor_queue = store, sensor_queue
        self._woken = asyncio.Event()
        self._driver: RunDriver | None = None
        self._why_stopped = ""
        self._task = asyncio.create_task(self._live())
        sensor_queue.join(self)

    @property
    def holds_file(self) -> bool:
        return self._woken.is_set()

    def wait_for(self, holder: str) -> None:
        """Say which run this one waits for."""
        self._publish(replace(self.summary, message=f"waiting, since run {holder} has the sensor"))

    def wake(self) -> None:
        """End the wait in the queue."""
        self._woken.set()

    async def stop(self, state: RunState) -> None:
        self._stop(state)

    def _stop(self, state: RunState, why: str = "") -> None:
        self._why_stopped = why
        self._ask_to_stop(state)
        self._pass_on_stop()
        if self in self._sensor_queue.runs[1:]:
            self._sensor_queue.leave(self)
            self.wake()

    async def _live(self) -> None:
        await self._woken.wait()
        try:
            if self.stopping is not None and self not in self._sensor_queue.runs:
                with ThreadPoolExecutor(1, "stop") as thread:
                    run = (self._store, self.summary.run_id, self._sensor_queue.sensor)
                    how = (self.stopping, self._why_stopped)
                    summary = await on_thread(thread, stop_idle_run, *run, *how)
            else:
                self._publish(replace(self.summary, message=""))
                summary = await self._drive()
        except Exception as error:
            summary = broken_by(error, self.summary)
            summary = await asyncio.to_thread(self._store.record_break, summary)
            log.warning("run %s: %s %s", summary.run_id, summary.state, summary.message)
        if self._driver is not None and self._driver.halted:
            # Whoever stopped the radar does not want the next run to start it again.
            for waiting in self._sensor_queue.runs[1:]:
                waiting._stop(RunState.PAUSED, _HALTED_AHEAD)
        self._driver = None  # A watcher may keep this object for long, and must not keep the loop.
        self._sensor_queue.leave(self)
        self._publish(summary)

    async def _drive(self) -> Summary:
        events, sensor_queue = asyncio.get_running_loop(), self._sensor_queue

        def report(summary: Summary) -> None:
            events.call_soon_threadsafe(self._progress, summary)

        def load() -> RunDriver:
            session = self._store.resume_any(self.summary)
            if isinstance(session, WatchSession):
                # Read on the event loop, so that it is never older than the driver's last word.
                session.on_frame = lambda _: events.call_soon_threadsafe(
                    lambda: self._progress(session.summary())
                )
            return RunDriver(session, sensor_queue.sensor, report, quick_progress=True)

        self._driver = await on_thread(sensor_queue.thread, load)
        self._pass_on_stop()
        return await on_thread(sensor_queue.thread, self._driver.run)

    def _progress(self, summary: Summary) -> None:
        if summary.state.active:
            self._publish(summary)

    def _pass_on_stop(self) -> None:
        if self._driver is not None and self.stopping is not None:
            _stopper(self._driver, self.stopping)()


def stop_idle_run(
    store: Store, run_id: str, sensor: SensorClient | None, state: RunState, why: str = ""
) -> Summary:
    """Stop a run that nobody drives. It fires nothing, so it needs no turn at the sensor.

    Unless it is only paused, a stage that is still out is aborted, and the sensor is asked what
    it fired. Without an answer, a cancelled run counts that stage as spent.
    """
    aborts = state is RunState.CANCELLED or (state is RunState.INTERRUPTED and sensor is not None)
    if not aborts or store.pending(run_id) is None:
        summary = store.mark(run_id, state, why)
        log.info("run %s: %s", run_id, state)
        return summary
    with store.resume_any(store.summary(run_id)) as session:
        if sensor is not None:
            driver = RunDriver(session, sensor)
            _stopper(driver, state)()
            return driver.run()
        session.record(None, 0.0, decide=False)
        session.set_state(state, UNREACHED)
        log.info("run %s: %s", run_id, state)
        return session.summary()


def _stopper(driver: RunDriver, state: RunState) -> Callable[[], None]:
    if state is RunState.PAUSED:
        return driver.pause
    return driver.cancel if state is RunState.CANCELLED else driver.interrupt

"""A watch in a `with` block, with a controller in this process."""

import os
import signal
import tempfile
import threading
from collections.abc import Iterator
from concurrent.futures import Future
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import replace
from pathlib import Path
from queue import Empty, SimpleQueue
from shutil import rmtree

from dwell_api.sensor import Sensor
from dwell_api.system import on_stop_signals
from dwell_api.transport import Tls
from dwellctl.links.in_process import reach
from dwellctl.links.link import DEFAULT_PATIENCE_S, SensorClient
from dwellctl.runs.file.run_file import RUN_FILE
from dwellctl.runs.summary import RunState, Summary
from dwellctl.runs.watch_session import WatchSession
from dwellctl.service.driver.embedded import check_arguments, stopped_short, to_resume
from dwellctl.service.driver.run_driver import UNCONFIRMED, WAKE_S, RunDriver
from dwellctl.service.signals import fatal_signals
from dwellctl.settings import Settings, Watching
from dwellctl.tracking.frame import Frame


class Watch(Iterator[Frame]):
    """The frames of a watch, each once and in order. Iterating raises if the watch stops short."""

    def __init__(self, session: WatchSession, client: SensorClient) -> None:
        self._session, self._address = session, client.address
        self._frames: SimpleQueue[Frame | None] = SimpleQueue()
        self._driver = RunDriver(session, client, self._wait_for_reader, quick_progress=True)
        self._running: Future[Summary] = Future()
        #: The reader has asked for the frames before this index, and this one may fire.
        self._may_fire = session.summary().frames
        self._asked = threading.Event()
        self._over = self._left = self._keeps_file = False
        session.on_frame = self._frames.put

    @property
    def summary(self) -> Summary:
        """The watch as it stands, with its warnings."""
        return self._session.summary()

    def __next__(self) -> Frame:
        self._may_fire += 1
        self._asked.set()
        while not self._over:
            with suppress(Empty):  # Windows takes Ctrl-C only between two waits.
                if (frame := self._frames.get(timeout=WAKE_S)) is not None:
                    return frame
                self._over = True
                if self._running.result().state is not RunState.COMPLETED and not self._left:
                    self._fail()
        raise StopIteration

    @contextmanager
    def _driven(self) -> Iterator[None]:
        def leave() -> None:
            self._left = True
            self._driver.interrupt()

        caught: list[int] = []
        try:
            with on_stop_signals(leave, fatal_signals()) as caught, self._driver.aside() as running:
                self._running = running
                running.add_done_callback(lambda _: self._frames.put(None))
                try:
                    yield
                finally:
                    leave()
        finally:
            if caught:
                signal.raise_signal(caught[0])
            if UNCONFIRMED in self.summary.message and not self._keeps_file:
                self._fail()

    def _fail(self) -> None:
        self._keeps_file = True
        raise stopped_short(self._session, self._address) from self._driver.cause

    def _wait_for_reader(self, summary: Summary) -> None:
        """Not while it is queued: the frames that a resume owes its reader come after that."""
        session = self._session
        while summary.state is RunState.RUNNING and session.stage > self._may_fire:
            if session.done or self._driver.stopping:
                return
            self._asked.wait(WAKE_S)
            self._asked.clear()


@contextmanager
def track(
    sensor: Sensor | str,
    settings: Settings | None = None,
    frames: int | None = None,
    max_speed_mps: float | None = None,
    *,
    run_file: str | os.PathLike[str] | None = None,
    tls: Tls | None = None,
    resume: bool = False,
    patience: float = DEFAULT_PATIENCE_S,
) -> Iterator[Watch]:
    """Watch through a search radar: `with track(sensor) as watch: for frame in watch: ...`.

    The radar fires at most one frame ahead of the loop that reads them, and so never waits for a
    loop that keeps up. Leaving the block stops the transmitter. `watch.summary` has the figures and
    the warnings.

    Args:
        sensor: Its address, as HOST:PORT; or a `Sensor` object, for which no socket is opened.
        settings: Their `pulses` or `seconds` are each frame's. The policy follows the tracks,
            unless it is "uniform" or your own.
        frames: How many frames; by default there is no end.
        max_speed_mps: The speed of the fastest target.
        run_file: Where to record the watch; by default in a temporary folder.
        tls: The files that secure the link.
        resume: Carry on the watch in `run_file`, as `run` does a run.
        patience: How many seconds to wait for a sensor that drops out.

    Raises:
        InputError: The request can't be met. Nothing has fired.
        DwellError: The sensor can't be reached, the watch stopped short, or the transmitter may
            still be on. Then its `state` and `run_file` say how the watch stands, and where.
    """
    check_arguments(settings, patience)
    watching = Watching(frames=frames, max_speed_mps=max_speed_mps)
    with reach(sensor, tls, patience) as client, ExitStack() as tidy:
        watch: Watch | None = None
        if resume:
            session = WatchSession.resume(*to_resume(run_file, settings, client, watch=True))
        else:
            path = Path(run_file or Path(tempfile.mkdtemp(prefix="dwellctl-"), RUN_FILE))
            if not run_file:
                tidy.callback(lambda: None if watch and watch._keeps_file else rmtree(path.parent))
            session = new_watch(path, client, replace(settings or Settings(), watch=watching))
        watch = Watch(session, client)
        with watch._driven():
            yield watch


def new_watch(
    path: Path, sensor: SensorClient, settings: Settings, *, replace_file: bool = False
) -> WatchSession:
    """Record a new watch on this sensor."""
    description, endless = sensor.describe(), sensor.peek().takes_endless_runs
    return WatchSession.create(
        path, description, settings, "", sensor.address, endless=endless, replace_file=replace_file
    )

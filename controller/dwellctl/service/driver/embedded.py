"""A whole run in one call, with a controller in this process."""

import asyncio
import logging
import math
import os
import shutil
import signal
import tempfile
import threading
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, suppress
from functools import partial
from numbers import Real
from pathlib import Path

from dwell_api.errors import DwellError, InputError
from dwell_api.sensor import Sensor
from dwell_api.system import command_line, on_stop_signals
from dwell_api.transport import Tls
from dwellctl.links.in_process import reach
from dwellctl.links.link import DEFAULT_PATIENCE_S, IN_PROCESS, SensorClient
from dwellctl.policies.own.state import Rule
from dwellctl.policies.registry import is_own
from dwellctl.results.result import Result, held, kept_at
from dwellctl.runs.base_session import BaseSession
from dwellctl.runs.file.run_file import RUN_FILE, RunFile
from dwellctl.runs.session import Session
from dwellctl.runs.summary import NO_RETURNS, RunState, Summary, state_words
from dwellctl.service.driver.run_driver import RunDriver
from dwellctl.service.driver.sensor_change import check_resumes_on
from dwellctl.service.signals import fatal_signals
from dwellctl.settings import Settings

log = logging.getLogger("dwellctl.run")


def run(
    sensor: Sensor | str,
    settings: Settings | None = None,
    *,
    run_file: str | os.PathLike[str] | None = None,
    tls: Tls | None = None,
    on_progress: Callable[[Summary], object] | None = None,
    cancel: threading.Event | None = None,
    resume: bool = False,
    patience: float = DEFAULT_PATIENCE_S,
) -> Result:
    """Image a scene through a sensor, and return the completed run's result.

    Ctrl-C aborts the sensor, as does any stop signal that would end the process, or on another
    thread the main thread's end. A run that stops short keeps its run file, even a temporary one,
    so that it can be resumed, and `Result.load` gives its image so far.

    Args:
        sensor: Its address, as HOST:PORT; or a `Sensor` object, for which no socket is opened.
        settings: How to spend the budget.
        run_file: Where to record the run; by default in a temporary folder.
        tls: The files that secure the link.
        on_progress: Called with the run at each stage and change of state, on another thread.
            The radar waits for it. An exception from it stops the run, and is raised here.
        cancel: Set it, from any thread, to abort the sensor and stop the run as Ctrl-C would.
        resume: Carry on the run in `run_file`, with the settings that it recorded. If it had a
            policy of your own, give that, or another, in `settings`.
        patience: How many seconds to wait for a sensor that drops out.

    Raises:
        InputError: The request can't be met. Nothing has fired.
        DwellError: The sensor can't be reached, or the run stopped short or was cancelled.
            Then its `state` and `run_file` say how it stands, and where.
    """
    check_arguments(settings, patience)
    with reach(sensor, tls, patience) as client:
        if resume:
            session = Session.resume(*to_resume(run_file, settings, client, watch=False))
            summary = _drive(session, client, on_progress, cancel)
            return Result.of(session.loop, summary, kept_at(session.file.path))
        description = client.describe()
        with ExitStack() as tidy:
            path = Path(run_file or Path(tempfile.mkdtemp(prefix="dwellctl-"), RUN_FILE))
            if not run_file:
                tidy.callback(shutil.rmtree, path.parent)
            label = sensor if isinstance(sensor, str) else IN_PROCESS
            session = Session.create(path, description, settings or Settings(), sensor=label)
            on_success = tidy.pop_all()
        summary = _drive(session, client, on_progress, cancel)
    with on_success:
        return Result.of(session.loop, summary, kept_at(path) if run_file else held(path))


def check_arguments(settings: object, patience: object) -> None:
    """Refuse what `run` and `track` can't take."""
    if not (isinstance(patience, Real) and 0 < float(patience) < math.inf):
        raise InputError(f"patience is {patience!r}: give seconds, above 0")
    if not isinstance(settings, Settings | None):
        raise InputError(f"the settings are a {type(settings).__name__}: give a dwellctl.Settings")


def to_resume(
    run_file: str | os.PathLike[str] | None,
    settings: Settings | None,
    client: SensorClient,
    *,
    watch: bool,
) -> tuple[Path, str | Rule | None]:
    """The file of a run, or a `watch`, that can go on with this sensor, and any policy for it."""
    if run_file is None:
        raise InputError("there is no run to resume: give its run_file")
    with RunFile.open(Path(run_file)) as file:
        recorded = file.settings()
        if bool(recorded.watch) != watch:
            kind, call = ("a run", "run") if watch else ("a watch", "track")
            raise InputError(f"{file.path} holds {kind}: carry it on with dwellctl.{call}")
        policy = settings.policy if settings and is_own(recorded.policy) else None
        policy = None if policy == Settings.policy else policy  # The default is no choice.
        check_resumes_on(client, file, policy)
    return file.path, policy


def stopped_short(session: BaseSession, address: str) -> DwellError:
    """The error that says how a run has stopped, and what to do next."""
    stop = DwellError(_account(session, address))
    stop.state, stop.run_file = session.state, session.file.path
    return stop


def _drive(
    session: Session,
    client: SensorClient,
    on_progress: Callable[[Summary], object] | None,
    cancel: threading.Event | None,
) -> Summary:
    """See a run through to its end, or raise."""

    def heed_cancel() -> None:
        if cancel is not None and cancel.is_set():
            driver.interrupt()

    def report(summary: Summary) -> None:
        if on_progress is not None:
            on_progress(summary)
        heed_cancel()

    driver = RunDriver(session, client, report, quick_progress=on_progress is None)
    try:
        with on_stop_signals(driver.interrupt, fatal_signals()) as caught:
            summary = driver.run_aside(heed_cancel)
    except BaseException as error:
        error.add_note(_account(session, client.address))
        raise
    if caught:
        log.warning("%s", _account(session, client.address))
        signal.raise_signal(caught[0])
    if summary.state is not RunState.COMPLETED:
        raise stopped_short(session, client.address) from driver.cause
    return summary


async def run_async(
    sensor: Sensor | str,
    settings: Settings | None = None,
    *,
    run_file: str | os.PathLike[str] | None = None,
    tls: Tls | None = None,
    on_progress: Callable[[Summary], object] | None = None,
    resume: bool = False,
    patience: float = DEFAULT_PATIENCE_S,
) -> Result:
    """`run`, for asyncio. Cancelling it, as a timeout does, aborts the sensor.

    The cancellation reaches the caller once the run has stopped, with a note of how to carry
    on. Signals are left to the caller; `asyncio.run` turns Ctrl-C into a cancellation.
    """
    cancel, thread = threading.Event(), ThreadPoolExecutor(1, "run")
    work = partial(
        run,
        run_file=run_file,
        tls=tls,
        on_progress=on_progress,
        cancel=cancel,
        resume=resume,
        patience=patience,
    )
    # A future is no task, so a closing event loop waits for it and does not cancel it.
    running = asyncio.wrap_future(thread.submit(work, sensor, settings))
    thread.shutdown(wait=False)
    try:
        return await asyncio.shield(running)
    except asyncio.CancelledError as cancelled:
        cancel.set()
        while not running.done():
            with suppress(asyncio.CancelledError):
                await asyncio.wait([running])
        if error := running.exception():
            cancelled.add_note(str(error))
        raise


def _account(session: BaseSession, address: str) -> str:
    """How the run stopped, and what to do next."""
    summary, path, policy = session.summary(), session.file.path, session.policy_to_name
    line = f"the run {state_words(summary.state)}"
    line += f" ({summary.message})" if summary.message else ""
    if summary.state.final or summary.message == NO_RETURNS:
        return f"{line}; its file is {path}"
    if address == IN_PROCESS or policy:
        again = "the policy in the settings, " * bool(policy)
        return f"{line}; carry on with {again}run_file={str(path)!r} and resume=True"
    words = ["dwellctl", "resume", str(path), "--sensor", address]
    if path.name != RUN_FILE:
        words += ["--out", "DIR"]
    return f"{line}; carry on with '{command_line(words)}'"

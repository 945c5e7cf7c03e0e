"""What `run` and `resume` share: see a run through, here or on a controller, and write it out."""

import argparse
import shlex
import signal
import sys
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor, wait
from contextlib import contextmanager
from types import FrameType

from dwell_api.errors import DwellError
from dwell_api.transport import tls_from_arguments
from dwellctl.cli.out_folder import OutFolder, write_results
from dwellctl.cli.progress import Progress, finish, say
from dwellctl.engine.run_file import RunFile
from dwellctl.engine.session import Session
from dwellctl.engine.summary import RunState, Summary
from dwellctl.service.runner import Runner
from dwellctl.service.sensor_client import SensorClient

_STOP_SIGNALS = [getattr(signal, n) for n in ("SIGINT", "SIGTERM", "SIGHUP") if hasattr(signal, n)]


def sensor_from(args: argparse.Namespace, address: str) -> SensorClient:
    """The sensor at `address`, with the TLS and timing flags applied."""
    return SensorClient(
        address,
        tls_from_arguments(args),
        stage_timeout_s=args.stage_timeout,
        patience_s=args.patience,
    )


def drive(
    open_session: Callable[[], Session], sensor: SensorClient, folder: OutFolder, as_json: bool
) -> int:
    """Drive a run in this process, write its results, and return the exit status."""
    session = open_session()  # Not an argument, so that nobody else keeps the loop in memory.
    run_file = session.file.path
    runner = Runner(session, sensor, Progress())
    # The run has a thread of its own, so that no signal lands in the middle of a write.
    with on_stop_signal(runner.interrupt) as caught, ThreadPoolExecutor(1) as thread:
        running = thread.submit(runner.run)
        while not running.done():
            wait([running], timeout=0.2)
        summary = running.result()
    try:
        with RunFile.open(run_file) as file:
            folder.take_run_file(file)
        live = summary.unobserved_fraction is not None
        if live:
            folder.write_maps(session.loop, summary, session.description.georeference)
        del session, runner
        if live:
            folder.write_report(summary)
        else:  # The loop took in a stage that the file could not.
            write_results(folder.run_file, folder.path)
    except (OSError, DwellError) as error:
        if summary.state is RunState.COMPLETED:
            replay = shlex.join(["dwellctl", "replay", str(run_file), "--out", str(folder.path)])
            raise DwellError(
                f"the run is safe in {run_file}, but its results are not written ({error}): "
                f"mend that, then run: {replay}"
            ) from None
        say(f"warning: the image so far is not written ({error})")
    resume = ["dwellctl", "resume", str(run_file), "--sensor", sensor.address]
    return conclude(summary, folder, as_json, resume, caught)


def conclude(
    summary: Summary, folder: OutFolder, as_json: bool, resume: list[str], caught: list[int]
) -> int:
    """Print the outcome and how to carry on, and return the exit status."""
    status = finish(summary, folder.path, as_json)
    if status:
        sys.stdout.flush()
        line = summary.message if not caught and summary.message else f"the run is {summary.state}"
        if caught and summary.message:
            line += f", and {summary.message}"
        if summary.state.resumable:
            line += f"; to carry on: {shlex.join([*resume, '--out', str(folder.path)])}"
        say(f"dwellctl: {'' if caught else 'error: '}{line}")
    return 128 + caught[0] if caught and status else status


@contextmanager
def on_stop_signal(stop: Callable[[], object]) -> Iterator[list[int]]:
    """Call `stop` at the first Ctrl-C, SIGTERM or hang-up. Yields the signals caught."""
    caught: list[int] = []

    def handle(number: int, _: FrameType | None) -> None:
        caught.append(number)
        if len(caught) == 1:
            stop()

    # Under nohup, a hang-up is meant to be ignored.
    wanted = [
        n for n in _STOP_SIGNALS if n.name != "SIGHUP" or signal.getsignal(n) != signal.SIG_IGN
    ]
    before = {number: signal.signal(number, handle) for number in wanted}
    try:
        yield caught
    finally:
        for number, handler in before.items():
            signal.signal(number, handler)

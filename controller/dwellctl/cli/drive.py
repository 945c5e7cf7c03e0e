"""What `run` and `resume` share: see a run through, here or on a controller, and write it out."""

import argparse
import gc
import logging
import sys
import traceback
from collections.abc import Callable

from dwell_api.errors import DwellError
from dwell_api.system import command_line, on_stop_signals
from dwell_api.transport import client_tls_from_arguments
from dwellctl.cli.progress import Progress, finish, say
from dwellctl.links.link import SensorClient
from dwellctl.results.folder import OutFolder, write_results
from dwellctl.runs.file.run_file import RunFile
from dwellctl.runs.session import Session
from dwellctl.runs.summary import NO_RETURNS, RunState, Summary, state_words
from dwellctl.service.driver.run_driver import UNCONFIRMED, RunDriver


def sensor_from(args: argparse.Namespace, address: str) -> SensorClient:
    """The sensor at `address`, with the TLS and timing flags applied."""
    return SensorClient(
        address,
        client_tls_from_arguments(args),
        stage_timeout_s=args.stage_timeout,
        patience_s=args.patience,
    )


def drive(
    open_session: Callable[[], Session],
    sensor: SensorClient,
    folder: OutFolder,
    args: argparse.Namespace,
) -> int:
    """Drive a run in this process, write its results, and return the exit status."""
    logging.basicConfig(level=logging.ERROR, format="%(message)s")
    session = open_session()  # Not an argument, so that nobody else keeps the loop in memory.
    run_file, policy = session.file.path, session.policy_to_name
    with Progress() as progress:
        driver = RunDriver(session, sensor, progress, quick_progress=True)
        summary, caught = see_through(driver)
    if driver.cause is not None:
        traceback.print_exception(driver.cause)
    if summary.state is not RunState.COMPLETED:
        warn_if_unconfirmed(summary)
        say("the run has stopped short; writing its image so far")
    try:
        with RunFile.open(run_file) as file:
            folder.take_run_file(file)
        live = summary.unobserved_fraction is not None
        if live:
            folder.write_maps(session.loop)
        del session, driver
        if live:
            folder.write_report(summary)
        else:  # The loop took in a stage that the file could not.
            write_results(folder.run_file, folder.path)
    except (OSError, DwellError) as error:
        if summary.state is RunState.COMPLETED:
            replay = command_line(["dwellctl", "replay", str(run_file), "--out", str(folder.path)])
            raise DwellError(
                f"the run is safe in {run_file}, but its results are not written ({error}): "
                f"mend that, then run: {replay}"
            ) from None
        say(f"warning: the image so far is not written ({error})")
    # Once the folder has its own copy, carry that one on, so that only one file moves ahead.
    latest = folder.run_file if folder.holds(summary.run_id) else run_file
    return conclude(
        summary,
        args,
        folder,
        [str(latest), "--sensor", sensor.address, *policy_flags(policy)],
        caught,
    )


def see_through(driver: RunDriver) -> tuple[Summary, list[int]]:
    """Drive until the end or a signal. Give the summary, and the signals that were caught."""
    gc.freeze()  # Or a full collection walks the libraries' objects, and the radar waits 0.1 s.
    try:
        with on_stop_signals(driver.interrupt) as caught:
            return driver.run_aside(), caught
    finally:
        gc.unfreeze()


def warn_if_unconfirmed(summary: Summary) -> None:
    """Say that the radar may still be firing. Writing large results must not delay this."""
    if UNCONFIRMED in summary.message:
        say(f"warning: {summary.message[summary.message.index(UNCONFIRMED) :]}")


def policy_flags(name: str) -> list[str]:
    """What `dwellctl resume` needs to be told of a policy, if it has a name to tell."""
    return ["--policy", name] if name else []


def conclude(
    summary: Summary,
    args: argparse.Namespace,
    folder: OutFolder,
    where: list[str],
    caught: list[int],
) -> int:
    """Print the outcome, and return the exit status. `where` is what `resume` would need."""
    written = (folder.path / "summary.json").exists()
    status = finish(summary, folder.path if written else None, args.json)
    # That is how a watch with no end is meant to stop.
    ended = summary.watch and not summary.stages_planned and caught and not summary.message
    if status:
        sys.stdout.flush()
        stands = f"the run {state_words(summary.state)}"
        line = summary.message if not caught and summary.message else stands
        if caught and summary.message:
            line += f", and {summary.message}"
        if summary.state.resumable and summary.message != NO_RETURNS:
            resume = ["dwellctl", "resume", *where]
            for name in ("tls_ca", "tls_cert", "tls_key", "stage_timeout", "asterix"):
                if (value := getattr(args, name, None)) is not None:
                    resume += [f"--{name.replace('_', '-')}", str(value)]
            line += f"; to carry on: {command_line(resume)}"
        asked_for = caught or summary.state in (RunState.PAUSED, RunState.CANCELLED)
        say(f"dwellctl: {'' if asked_for else 'error: '}{line}")
    return 0 if ended else 128 + caught[0] if caught and status else status

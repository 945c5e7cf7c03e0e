"""What `track` and `resume` share: see a watch through in this process, and write it out."""

import argparse
import logging
import traceback
from collections.abc import Callable
from contextlib import ExitStack, closing

from dwell_api.errors import DwellError
from dwell_api.system import command_line
from dwellctl.cli.drive import conclude, policy_flags, see_through, warn_if_unconfirmed
from dwellctl.cli.progress import say
from dwellctl.cli.track_board import TrackBoard
from dwellctl.links.link import SensorClient
from dwellctl.results.asterix import AsterixFeed
from dwellctl.results.folder import OutFolder, write_results
from dwellctl.runs.watch_session import WatchSession
from dwellctl.service.driver.run_driver import RunDriver
from dwellctl.tracking.frame import Frame


def drive_watch(
    open_session: Callable[[], WatchSession],
    sensor: SensorClient,
    folder: OutFolder,
    args: argparse.Namespace,
) -> int:
    """Drive a watch, with its table, its feed and its board, and return the exit status."""
    logging.basicConfig(level=logging.ERROR, format="%(message)s")
    with ExitStack() as stack:
        board = stack.enter_context(TrackBoard())
        feed = open_feed(args.asterix, stack)
        session = stack.enter_context(open_session())
        table = stack.enter_context(closing(folder.open_tracks(session.file)))

        def give_out(frame: Frame) -> None:
            if feed is not None:
                feed.send(frame)
            table.add(frame)
            board.show(session.summary(), frame, feed.warnings if feed else ())

        session.on_frame = give_out
        driver = RunDriver(session, sensor, board.show, quick_progress=True)
        summary, caught = see_through(driver)
    if driver.cause is not None:
        traceback.print_exception(driver.cause)
    warn_if_unconfirmed(summary)
    path = str(session.file.path)
    try:
        write_results(path, folder.path)
    except (OSError, DwellError) as error:
        replay = command_line(["dwellctl", "replay", path, "--out", str(folder.path)])
        why = f"the watch is safe in {path}, but its results are not written ({error})"
        if not summary.message:
            raise DwellError(f"{why}: mend that, then run: {replay}") from None
        say(f"warning: {why}")
    where = [path, "--sensor", sensor.address, *policy_flags(session.policy_to_name)]
    return conclude(summary, args, folder, where, caught)


def open_feed(address: str | None, stack: ExitStack) -> AsterixFeed | None:
    """The feed that --asterix asks for, if any. Its tracks end with `stack`."""
    return None if address is None else stack.enter_context(closing(AsterixFeed(address)))

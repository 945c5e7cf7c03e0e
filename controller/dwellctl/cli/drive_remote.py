"""See a run through on a served controller, and fetch its results."""

import argparse
import signal
import threading
from collections.abc import Callable
from contextlib import ExitStack
from functools import partial
from typing import TYPE_CHECKING

from dwell_api.errors import DwellError
from dwell_api.system import command_line, on_stop_signals
from dwellctl.cli.drive import conclude
from dwellctl.cli.drive_watch import open_feed
from dwellctl.cli.options import refuse_sensor_timing
from dwellctl.cli.progress import Progress, say
from dwellctl.cli.remote import connect, fetch_results
from dwellctl.cli.track_board import TrackBoard
from dwellctl.results.folder import OutFolder
from dwellctl.runs.summary import Summary, new_run_id, state_words
from dwellctl.settings import Settings

if TYPE_CHECKING:
    from dwellctl.results.asterix import AsterixFeed
    from dwellctl.service.client.client import Client


def start_there(settings: Settings, args: argparse.Namespace) -> int:
    """Start a run or a watch on the controller, and follow it."""
    refuse_sensor_timing(args)
    run_id = new_run_id()
    with connect(args) as client:
        start = partial(client.start, args.sensor, settings, run_id=run_id)
        return follow(client, run_id, start, args)


def follow(
    client: "Client", run_id: str, begin: Callable[[], Summary], args: argparse.Namespace
) -> int:
    """Call `begin`, and watch the run until it stops.

    Any stop signal aborts the sensor. Ctrl-C and SIGTERM also cancel a run, but not a watch. A
    dropped login or a closed console is nobody's wish to end it, so those leave it to be resumed.
    """
    folder, begun = OutFolder(args.out, args.overwrite), threading.Event()
    by_hand = (
        f"it may still be firing: stop it with 'dwellctl cancel {run_id} --controller "
        f"{args.controller}', or 'dwellctl abort --sensor ADDR'"
    )

    def stop() -> None:
        begun.wait()
        try:
            if caught[0] in (signal.SIGINT, signal.SIGTERM) and not summary.watch:
                client.cancel(run_id)
            else:
                client.pause(run_id, now=True)
        except DwellError as error:
            say(f"run {run_id} could not be stopped ({error}), and {by_hand}")

    stopping = threading.Thread(target=stop, daemon=True)
    with ExitStack() as stack, on_stop_signals(stopping.start) as caught:
        feed = open_feed(getattr(args, "asterix", None), stack)
        summary = begin()
        begun.set()
        try:
            summary = show(client, summary, feed)
        except DwellError as error:
            raise DwellError(f"lost sight of run {run_id} ({error}), and {by_hand}") from None
    where = [run_id, "--controller", args.controller, "--out", str(folder.path)]
    try:
        summary = fetch_results(client, run_id, folder.path, folder.overwrite)
    except (DwellError, OSError) as error:
        why = f" ({summary.message})" if summary.message else ""
        raise DwellError(
            f"run {run_id} {state_words(summary.state)}{why}, but its results are not fetched "
            f"({error}): mend that, then run: {command_line(['dwellctl', 'fetch', *where])}"
        ) from None
    return conclude(summary, args, folder, where, caught)


def show(client: "Client", summary: Summary, feed: "AsterixFeed | None" = None) -> Summary:
    """Show a run or a watch until it stops, and return it as it stands then."""
    run_id = summary.run_id
    if not summary.watch:
        with Progress() as progress:
            for summary in client.watch(run_id):
                progress(summary)
        return summary
    with TrackBoard() as board:
        news = client._news(run_id, summary.frames)
        for summary, frame in news:
            if frame and feed:
                feed.send(frame)
            board.show(summary, frame, feed.warnings if feed else ())
    return summary

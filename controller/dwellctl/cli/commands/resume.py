"""`dwellctl resume`: carry on a stopped run."""

import argparse
import os
from functools import partial

from dwell_api.errors import InputError, UsageError
from dwell_api.system import command_line
from dwell_api.transport import add_tls_arguments
from dwellctl.cli import options
from dwellctl.cli.commands.track import add_feed


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Add this command's flags."""
    parser.add_argument(
        "run", metavar="RUN", help="a run file or its folder, or with --controller a run's id"
    )
    where = parser.add_mutually_exclusive_group()
    where.add_argument("--sensor", metavar="ADDR", help="the sensor's HOST:PORT")
    where.add_argument(
        "--controller", metavar="ADDR", help="the served controller that has the run"
    )
    parser.add_argument(
        "--policy",
        type=options.policy_argument,
        metavar="NAME",
        help="for a run that had a policy of your own: that policy, or another to go on with",
    )
    add_feed(parser)
    options.add_output(parser, required=False)
    options.add_sensor_timing(parser)
    add_tls_arguments(parser, peer="the sensor or controller")
    parser.epilog = (
        "Without --out, a run.sqlite's results go beside it, and a controller's run is set going "
        "and left there."
    )


def run(args: argparse.Namespace) -> int:
    """Run the command."""
    return _resume_here(args) if args.controller is None else _resume_there(args)


def _resume_here(args: argparse.Namespace) -> int:
    from dwellctl.cli.drive import drive, sensor_from
    from dwellctl.cli.drive_watch import drive_watch
    from dwellctl.results.folder import OutFolder
    from dwellctl.runs.base_session import check_resumable
    from dwellctl.runs.file.run_file import RUN_FILE, RunFile
    from dwellctl.runs.memory import keep_one_heap
    from dwellctl.runs.session import Session
    from dwellctl.runs.watch_session import WatchSession
    from dwellctl.service.driver.sensor_change import check_resumes_on

    # The address in a run file is never dialled unasked: the file may be someone else's.
    if args.sensor is None:
        raise UsageError(
            "say where to resume: give --sensor ADDR for a run file, or --controller ADDR for a "
            "run's id"
        )
    keep_one_heap()
    sensor = sensor_from(args, args.sensor)
    with RunFile.open(args.run) as file:
        path, summary = file.path, file.summary()
        if not (os.access(path, os.W_OK) and os.access(path.parent, os.W_OK)):
            replay = command_line(["dwellctl", "replay", str(path), "--out", "DIR"])
            raise InputError(f"{path} is read-only: copy it with '{replay}', and resume the copy")
        if args.asterix and not summary.watch:
            raise UsageError(f"{path} holds no watch, and so no tracks: leave --asterix out")
        if args.out is None and path.name != RUN_FILE:
            raise InputError(f"{path} is not in a folder of results: say where they go with --out")
        folder = OutFolder(args.out or path.parent, args.overwrite)
        check_resumable(summary)
        folder.check(file.run_id)
        folder.check_not_ahead(file)
        check_resumes_on(sensor, file, args.policy)
        if summary.watch:  # Its folder is read while it goes on, so that copy is the one to drive.
            if summary.state.active:
                raise InputError(f"another controller is driving {path}: stop it first")
            folder.take_run_file(file)
    if summary.watch:
        carry_on = partial(WatchSession.resume, folder.run_file, args.policy)
        return drive_watch(carry_on, sensor, folder, args)
    return drive(lambda: Session.resume(path, args.policy), sensor, folder, args)


def _resume_there(args: argparse.Namespace) -> int:
    from dwellctl.cli.remote import connect, print_state

    options.refuse_sensor_timing(args)
    if args.policy is not None:
        raise UsageError(
            "a served controller goes on with the run's own policy: leave --policy out"
        )
    with connect(args) as client:
        if args.out is None and args.asterix:
            raise UsageError("the feed is sent from here, while the watch is followed: add --out")
        if args.out is None:
            print_state(client.resume(args.run), args.json)
            return 0
        from dwellctl.cli.drive_remote import follow
        from dwellctl.results.folder import OutFolder

        OutFolder(args.out, args.overwrite).check(args.run)
        return follow(client, args.run, lambda: client.resume(args.run), args)

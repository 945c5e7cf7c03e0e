"""`dwellctl track`: watch through a search radar, and hold its moving targets."""

import argparse
from dataclasses import replace
from functools import partial

from dwell_api.errors import InputError, UsageError
from dwell_api.transport import add_tls_arguments
from dwellctl.cli import options
from dwellctl.cli.commands.run import add_sensor
from dwellctl.settings import DEFAULT_PULSES, Watching


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Add this command's flags."""
    add_sensor(parser)
    group = parser.add_argument_group("the watch")
    add, either = group.add_argument, group.add_mutually_exclusive_group().add_argument
    either(
        "--pulses",
        type=float,
        metavar="P",
        help=f"a frame's budget, as average pulses a beam (default: {DEFAULT_PULSES:g})",
    )
    either("--seconds", type=float, metavar="S", help="a frame's budget as radar time")
    add("--frames", type=int, metavar="N", help="end after so many (default: at Ctrl-C)")
    add("--max-speed", type=float, metavar="M_PER_S", help="the speed of the fastest target")
    add(
        "--policy",
        type=options.policy_argument,
        metavar="NAME",
        help="auto follows the tracks, and is the default; or uniform; or your own, as "
        "FILE.py:NAME or MODULE:NAME",
    )
    add("--min-pulses", type=int, metavar="N", help="the fewest that a beam gets in every frame")
    add("--seed", type=int, metavar="N", help="seeds the rounding (default: 0)")
    add("--name", metavar="TEXT", help="a label for the watch")
    options.add_site(group)
    add_feed(group)
    options.add_output(parser)
    options.add_sensor_timing(parser)
    add_tls_arguments(parser, peer="the sensor or controller")
    parser.epilog = (
        "DIR/tracks.csv grows as the watch goes on, and 'dwellctl view DIR' shows it live. "
        "'dwellctl resume DIR' carries a stopped watch on."
    )


def add_feed(parser: "argparse._ActionsContainer") -> None:
    """Add --asterix."""
    parser.add_argument(
        "--asterix", metavar="HOST:PORT", help="send a watch's tracks there, as CAT062 over UDP"
    )


def run(args: argparse.Namespace) -> int:
    """Run the command."""
    from dwellctl.cli.drive import sensor_from
    from dwellctl.cli.drive_watch import drive_watch
    from dwellctl.results.folder import OutFolder
    from dwellctl.runs.memory import keep_one_heap
    from dwellctl.service.driver.tracking import new_watch

    try:
        watching = Watching(frames=args.frames, max_speed_mps=args.max_speed)
    except InputError as error:
        raise UsageError(str(error)) from None
    settings = replace(options.settings_from(args), watch=watching)
    folder = OutFolder(args.out, args.overwrite)
    folder.check()
    if args.controller is not None:
        from dwellctl.cli.drive_remote import start_there

        return start_there(settings, args)
    keep_one_heap()
    sensor = sensor_from(args, args.sensor)
    create = partial(
        new_watch, folder.run_file, sensor, settings, replace_file=folder.may_replace()
    )
    return drive_watch(create, sensor, folder, args)

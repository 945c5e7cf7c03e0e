"""`dwellctl run`: image a scene through a sensor."""

import argparse
from contextlib import nullcontext
from dataclasses import fields, replace
from pathlib import Path

from dwell_api.errors import UsageError
from dwell_api.transport import add_tls_arguments
from dwellctl.cli import options


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Add this command's flags."""
    add_sensor(parser)
    parser.add_argument(
        "--follow",
        type=Path,
        metavar="RUN_FILE",
        help="take this run's settings and send its allocations again, within the sensor's limits",
    )
    options.add_output(parser)
    options.add_settings(parser)
    options.add_sensor_timing(parser)
    add_tls_arguments(parser, peer="the sensor or controller")


def add_sensor(parser: argparse.ArgumentParser) -> None:
    """Add --sensor and --controller."""
    parser.add_argument(
        "--sensor",
        required=True,
        metavar="ADDR",
        help="the sensor's HOST:PORT, or with --controller its name there",
    )
    parser.add_argument(
        "--controller", metavar="ADDR", help="run on this served controller, not in this process"
    )


def run(args: argparse.Namespace) -> int:
    """Run the command."""
    from dwellctl.cli.drive import drive, sensor_from
    from dwellctl.results.folder import OutFolder
    from dwellctl.runs.file.run_file import RunFile
    from dwellctl.runs.memory import keep_one_heap
    from dwellctl.runs.replay import settings_to_follow
    from dwellctl.runs.session import Session

    settings = options.settings_from(args)
    if args.follow is not None:
        names = {field.name for field in fields(settings)} - {"name"} | {"controller"}
        if given := [name for name in names if getattr(args, name, None) is not None]:
            flag = min(given).removesuffix("_db").replace("_", "-")
            raise UsageError(f"--follow runs here, with the recorded settings: leave out --{flag}")
    folder = OutFolder(args.out, args.overwrite)
    folder.check()
    if args.controller is not None:
        from dwellctl.cli.drive_remote import start_there

        return start_there(settings, args)

    keep_one_heap()
    sensor = sensor_from(args, args.sensor)

    def create() -> Session:
        description = sensor.describe()
        with RunFile.open(args.follow) if args.follow else nullcontext() as earlier:
            chosen = settings
            if earlier is not None:
                if folder.holds(earlier.run_id):
                    raise UsageError(f"{folder.path} holds the run to follow: give another --out")
                chosen = settings_to_follow(earlier, description)
                chosen = replace(chosen, name=settings.name or chosen.name)
            session = Session.create(
                folder.run_file,
                description,
                chosen,
                sensor=args.sensor,
                replace=folder.may_replace(),
                earlier=earlier,
            )
        folder.clear()
        return session

    return drive(create, sensor, folder, args)

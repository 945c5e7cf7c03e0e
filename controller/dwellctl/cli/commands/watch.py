"""`dwellctl watch`: follow a run's progress."""

import argparse

from dwellctl.cli.progress import finish, say
from dwellctl.cli.remote import add_run, connect


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Add this command's flags."""
    add_run(parser)
    parser.epilog = "The exit status is 0 if the run completes. Ctrl-C leaves the run going."


def run(args: argparse.Namespace) -> int:
    """Run the command."""
    from dwellctl.cli.drive_remote import show

    with connect(args) as client:
        summary = show(client, client.get(args.run))
    if summary.message:
        say(summary.message)
    return finish(summary, None, args.json)

"""`dwellctl replay`: rebuild a run's results from its run file."""

import argparse
import json
from dataclasses import asdict
from pathlib import Path

from dwell_api.errors import UsageError
from dwellctl.cli import options


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Add this command's flags."""
    parser.add_argument("run_file", type=Path, metavar="RUN_FILE", help="a run file or its folder")
    parser.add_argument(
        "--verify",
        action="store_true",
        help="decide each stage again, and exit with status 1 if any differs from the record",
    )
    options.add_output(parser, required=False)


def run(args: argparse.Namespace) -> int:
    """Run the command."""
    from dwellctl.cli.progress import advise, finish, say
    from dwellctl.results.folder import OutFolder
    from dwellctl.runs.file.run_file import RunFile
    from dwellctl.runs.replay import Replay
    from dwellctl.runs.result import replayed

    if args.out is None and not args.verify:
        raise UsageError("say what to do with the run: give --out DIR, --verify or both")
    with RunFile.open(args.run_file) as file:
        if args.verify and file.summary().watch:
            raise UsageError(
                "a watch keeps too few frames to decide them again: leave out --verify"
            )
        if args.out is None:
            replay = Replay(file, verify=True)
            summary, differences = replayed(replay, file)[1], replay.differences
        else:
            folder = OutFolder(args.out, args.overwrite)
            folder.check(file.run_id)
            summary, differences = folder.rebuild(file, verify=args.verify)
    for difference in differences:
        say(f"stage {difference.stage} differs: {difference.detail}")
    if args.json:
        found = {"differences": [asdict(each) for each in differences]} if args.verify else {}
        print(json.dumps(summary.to_json() | found, indent=2))
    else:
        advise(summary)
        finish(summary, args.out, as_json=False)
        if args.verify:
            stages = max([len(summary.stages), *(each.stage for each in differences)])
            print(f"{stages - len(differences)} of {stages} decisions match the record")
    return int(bool(differences))

"""`dwellctl runs`: list a controller's runs."""

import argparse
import json
import time

from dwell_api.errors import UsageError
from dwell_api.status import one_line
from dwellctl.cli.progress import say
from dwellctl.cli.remote import add_controller, connect, warn_of_firing
from dwellctl.runs.summary import Summary

_HEADINGS = ("RUN", "STATE", "SENSOR", "POLICY", "STAGES", "SPENT", "CREATED", "NAME")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Add this command's flags."""
    parser.add_argument("--limit", type=int, metavar="N", help="list only the newest N")
    parser.add_argument("--json", action="store_true", help='print one object, {"runs": [...]}')
    add_controller(parser)


def run(args: argparse.Namespace) -> int:
    """Run the command."""
    if args.limit is not None and args.limit < 1:
        raise UsageError(f"--limit is {args.limit}: give 1 or more")
    with connect(args) as client:
        runs = client.runs(args.limit)
    if args.json:
        print(json.dumps({"runs": [run.to_json() for run in runs]}, indent=2, allow_nan=False))
    elif not runs:
        say("no runs yet: start one with 'dwellctl run --controller ADDR --sensor NAME --out DIR'")
    else:
        rows = [_HEADINGS, *map(_row, runs)]
        widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
        for row in rows:
            print("  ".join(map(str.ljust, row, widths)).rstrip())
        for run in runs:
            warn_of_firing(run)
            if not run.shape:
                say(f"warning: {one_line(run.message)}")
    return 0


def _row(run: Summary) -> tuple[str, ...]:
    cells = (
        *(run.run_id, run.state if run.shape else "damaged", run.sensor, run.policy),
        f"{run.frames}/{run.stages_planned or '-'}",
        f"{run.pulses_total:,.0f}" if run.radar else f"{run.pulses_total:,.6g}",
        time.strftime("%Y-%m-%d %H:%M:%S", time.localtime(run.created)),
        run.name,
    )
    return tuple(map(one_line, cells))

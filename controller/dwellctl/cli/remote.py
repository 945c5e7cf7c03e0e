"""What the commands that talk to a served controller share."""

import argparse
import json
import tempfile
from pathlib import Path

from dwell_api.status import one_line
from dwell_api.transport import add_tls_arguments, client_tls_from_arguments
from dwellctl.cli.progress import say
from dwellctl.runs.summary import PENDING, Summary, state_words
from dwellctl.service.client.client import DEFAULT_ADDRESS, Client


def add_controller(parser: argparse.ArgumentParser) -> None:
    """Add --controller and its TLS flags."""
    parser.add_argument(
        "--controller",
        default=DEFAULT_ADDRESS,
        metavar="ADDR",
        help="where 'dwellctl serve' listens (default: %(default)s)",
    )
    add_tls_arguments(parser, peer="the controller")


def add_run(parser: argparse.ArgumentParser, *, with_json: bool = True) -> None:
    """Add a run's id, its controller, and --json."""
    parser.add_argument("run", metavar="RUN", help="the run's id, as 'dwellctl runs' lists it")
    if with_json:
        parser.add_argument("--json", action="store_true", help="print the run as one JSON object")
    add_controller(parser)


def connect(args: argparse.Namespace) -> Client:
    """The client that the flags of `add_controller` ask for."""
    return Client(args.controller, client_tls_from_arguments(args))


def print_state(summary: Summary, as_json: bool) -> None:
    """Print where a run stands, with a warning if its radar may be firing."""
    warn_of_firing(summary)
    stages = f"{len(summary.stages)} of {summary.stages_planned} stages"
    stages = f"{summary.frames:,} frames" if summary.watch else stages
    line = f"run {summary.run_id} {state_words(summary.state)}, after {stages}"
    print(json.dumps(summary.to_json(), indent=2, allow_nan=False) if as_json else line)


def warn_of_firing(summary: Summary) -> None:
    """Warn of a stopped run that has a stage out."""
    for warning in summary.warnings:
        if PENDING in warning:
            say(f"warning: run {summary.run_id}: {one_line(warning)}")


def fetch_results(client: Client, run_id: str, out: Path, overwrite: bool = False) -> Summary:
    """Download a run's file, and fill the folder `out` from it."""
    from dwellctl.results.folder import OutFolder, write_results

    OutFolder(out, overwrite).check(client.get(run_id).run_id)
    out.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(prefix=".download-", dir=out) as folder:
        copy = Path(folder, "run.sqlite")
        client.download(run_id, copy)
        return write_results(copy, out, overwrite)

"""`dwellctl check-sensor`: pass, warn or fail for each rule of the contract, with the fix."""

import argparse
import dataclasses
import json
import sys
from collections import Counter

from dwell_api.transport import add_tls_arguments, client_tls_from_arguments
from dwellctl.cli.model_options import between
from dwellctl.conformance.checker import Checker
from dwellctl.links.link import SensorClient


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Add the flags."""
    add = parser.add_argument
    add("address", metavar="ADDR", help="the sensor, as HOST:PORT")
    add("--dry-run", action="store_true", help="say what would be fired, and send no stage")
    add(
        "--former-instance",
        metavar="ID",
        help="the sensor's instance id before a restart, to check that it changed",
    )
    add(
        "--stage-timeout",
        type=between(1e-3, 1e8),
        default=60.0,
        metavar="S",
        help="how long a stage of a few pulses may take, beyond its declared firing time "
        "(default: %(default)g)",
    )
    add("--json", action="store_true", help="print one JSON object")
    add_tls_arguments(parser, peer="the sensor")


def run(args: argparse.Namespace) -> int:
    """Check the sensor; the status is 1 if any rule fails."""
    tls = client_tls_from_arguments(args)
    sensor = SensorClient(args.address, tls, stage_timeout_s=args.stage_timeout)
    outcomes = []
    with sensor.open_channel() as channel:
        checker = Checker(sensor, channel, args.former_instance)
        print(
            _plan(checker, args.dry_run), file=sys.stderr if args.json else sys.stdout, flush=True
        )
        for outcome in checker.run(fire=not args.dry_run):
            outcomes.append(outcome)
            if not args.json:
                print(outcome, flush=True)
    counts: Counter[str] = Counter(outcome.verdict for outcome in outcomes)
    if args.json:
        report = {
            "passed": not counts["fail"],
            "pulses": checker.pulses,
            "instance_id": checker.probe.header.instance_id if checker.probe else None,
            "checks": [dataclasses.asdict(outcome) for outcome in outcomes],
        }
        print(json.dumps(report))
    else:
        print("{pass} passed, {warn} warned, {fail} failed, {skip} skipped".format_map(counts))
    return 1 if counts["fail"] else 0


def _plan(checker: Checker, dry_run: bool) -> str:
    probe = checker.probe
    if probe is None or not checker.pulses:
        return "This check fires nothing."
    subject = "Nothing is fired now. The full check" if dry_run else "This check"
    amount = "fires at most {} pulses" if probe.description.radar else "spends at most {} of effort"
    cells = ", ".join(str(tuple(cell)).replace(",)", ")") for cell in probe.cells)
    if probe.sweep and probe.description.radar:
        cells += ", and once round every open beam"
    return (
        f"{subject} {amount.format(checker.pulses)}, at {cells}; "
        "up to twice that if the sensor fires retries again."
    )

"""`dwellctl serve`: serve the controller's gRPC API."""

import argparse
import asyncio
import logging
import re
from contextlib import ExitStack
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING

from dwell_api.errors import InputError, UsageError
from dwell_api.model import MAX_CELLS, MAX_STAGES
from dwell_api.transport import add_tls_arguments, tls_from_arguments
from dwellctl.cli.options import add_sensor_timing, policy_argument
from dwellctl.links.link import DEFAULT_PATIENCE_S, SensorClient
from dwellctl.policies.registry import find_policy
from dwellctl.runs.memory import keep_one_heap
from dwellctl.service.client.client import DEFAULT_ADDRESS
from dwellctl.service.messages.run import DIAL_IN
from dwellctl.service.server.limits import ServerLimits

if TYPE_CHECKING:
    from dwellctl.service.server.metrics import Metrics

log = logging.getLogger("dwellctl.server")

DEFAULT_METRICS_ADDRESS = "127.0.0.1:50071"
_SENSOR_NAME = re.compile(r"\w[\w.-]{0,63}")
_LIMITS = {
    "cells": (1, MAX_CELLS, "cells in a run's grid"),
    "stages": (1, MAX_STAGES, "stages in a run"),
    "queue": (0, 10**5, "runs that wait for one sensor"),
    "dial_in": (0, 10**3, "active runs of sensors that dial in; 0 admits none"),
    "calls": (1, 10**5, "open calls of any one method"),
}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Add this command's flags."""
    parser.add_argument(
        "--sensor",
        action="append",
        default=[],
        metavar="NAME=ADDR",
        help="a sensor that runs may name; repeat it for more. No other address is ever dialled",
    )
    parser.add_argument(
        "--policy",
        action="append",
        default=[],
        type=policy_argument,
        metavar="NAME",
        help="a policy of your own that runs may name, as FILE.py:NAME or MODULE:NAME; repeat it "
        "for more. No other is loaded, but for installed entry points",
    )
    parser.add_argument(
        "--listen",
        default=DEFAULT_ADDRESS,
        metavar="ADDR",
        help="HOST:PORT to serve on; port 0 takes a free one (default: %(default)s)",
    )
    parser.add_argument(
        "--data",
        type=Path,
        default=Path("dwellctl-data"),
        metavar="DIR",
        help="the folder that keeps the runs (default: %(default)s)",
    )
    parser.add_argument(
        "--metrics",
        nargs="?",
        const=DEFAULT_METRICS_ADDRESS,
        metavar="ADDR",
        help="serve Prometheus metrics (with no address: %(const)s)",
    )
    parser.add_argument(
        "--insecure",
        action="store_true",
        help="allow listening beyond loopback without mutual TLS, so that anyone who can reach "
        "the port can make the sensors transmit",
    )
    add_tls_arguments(parser, peer="clients")
    add_tls_arguments(parser, "sensor-", "the sensors")
    add_sensor_timing(parser)
    limits = parser.add_argument_group("limits")
    for name, (low, high, about) in _LIMITS.items():
        limits.add_argument(
            f"--max-{name.replace('_', '-')}",
            type=partial(_whole_number, low, high),
            default=getattr(ServerLimits, name),
            metavar="N",
            help=f"the most {about} (default: %(default)s)",
        )


def run(args: argparse.Namespace) -> int:
    """Run the command."""
    keep_one_heap()
    sensors, tls = _sensors(args), tls_from_arguments(args)
    capacity = ServerLimits(**{name: getattr(args, f"max_{name}") for name in _LIMITS})
    for name in args.policy:
        find_policy(name)  # A broken one is reported now, not at its first run.
    metrics = None if args.metrics is None else _metrics()

    from dwellctl.service.server.controller import Controller
    from dwellctl.service.server.host import serve
    from dwellctl.service.server.store import Store

    logging.basicConfig(format="%(asctime)s %(levelname)s %(message)s")
    logging.getLogger("dwellctl").setLevel(logging.INFO)
    # For each message that it can't parse, gRPC logs a traceback beside the error that we report.
    logging.getLogger("grpc._common").setLevel(logging.CRITICAL)
    with ExitStack() as stack:
        store = stack.enter_context(Store(args.data, args.policy))
        on_change, on_call = (metrics.on_change, metrics.on_call) if metrics else (None, None)
        controller = Controller(store, sensors, capacity, args.stage_timeout, on_change)
        if metrics is not None:
            metrics.gauge([*sensors, DIAL_IN], controller.active)
            address = stack.enter_context(metrics.served(args.metrics, insecure=args.insecure))
            log.info("metrics on http://%s/metrics", address)
        asyncio.run(serve(controller, args.listen, tls, insecure=args.insecure, on_call=on_call))
    return 0


def _sensors(args: argparse.Namespace) -> dict[str, SensorClient]:
    tls = tls_from_arguments(args, "sensor-")
    if tls is not None:
        tls.channel_credentials()  # A bad file is reported now, not at the first run.
    sensors = {}
    for text in args.sensor:
        name, equals, address = text.partition("=")
        if not equals or not _SENSOR_NAME.fullmatch(name):
            raise UsageError(
                f"--sensor is {text!r}: give NAME=ADDR, such as radar=127.0.0.1:50051, with a name "
                "of letters, digits, '.', '-' and '_'"
            )
        if name in sensors or name == DIAL_IN:
            raise UsageError(f"the sensor name {name!r} is taken: give another")
        sensors[name] = SensorClient(
            address,
            tls,
            stage_timeout_s=args.stage_timeout,
            patience_s=args.patience or DEFAULT_PATIENCE_S,
        )
    return sensors


def _metrics() -> "Metrics":
    try:
        from dwellctl.service.server.metrics import Metrics
    except ModuleNotFoundError:
        raise InputError(
            "--metrics needs prometheus-client: run pip install 'dwellctl[metrics]'"
        ) from None
    return Metrics()


def _whole_number(low: int, high: int, text: str) -> int:
    if not (text.isdecimal() and len(text) < 20 and low <= int(text) <= high):
        raise argparse.ArgumentTypeError(f"{text!r} is out of range: give {low} to {high}")
    return int(text)

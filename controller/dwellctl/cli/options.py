"""Flags that several subcommands share."""

import argparse
import math
from dataclasses import fields, replace
from pathlib import Path
from typing import Any

from dwell_api.errors import InputError, UsageError
from dwell_api.model import Site
from dwellctl.cli.model_options import checked_by, read_schedule
from dwellctl.links.link import DEFAULT_PATIENCE_S
from dwellctl.model.effort import EFFORT_CHOICES, parse_effort_function
from dwellctl.model.losses import DECIBELS, LOSS_CHOICES, parse_loss
from dwellctl.policies.registry import AUTO, POLICIES, check_name
from dwellctl.settings import (
    DEFAULT_FALSE_ALARM,
    DEFAULT_PULSES,
    DEFAULT_SPARSITY,
    Settings,
    parse_size,
    policy_names,
)


def add_settings(parser: argparse.ArgumentParser) -> None:
    """Add a flag for each field of `Settings`."""
    group = parser.add_argument_group("the run")
    add = group.add_argument
    add(
        "--policy",
        type=policy_argument,
        metavar="NAME",
        help=f"{', '.join(POLICIES)}; {AUTO} for the one that suits the sensor; or your own, "
        f"as FILE.py:NAME or MODULE:NAME (default: {Settings.policy})",
    )
    add("--stages", type=int, metavar="N", help=f"how many stages (default: {Settings.stages})")
    either = group.add_mutually_exclusive_group().add_argument
    either(
        "--pulses",
        type=float,
        metavar="P",
        help=f"the budget, as average pulses a cell (default: {DEFAULT_PULSES:g})",
    )
    either(
        "--seconds", type=float, metavar="S", help="the budget as radar time, in place of --pulses"
    )
    add(
        "--min-pulses",
        type=int,
        metavar="N",
        help="the fewest pulses that any cell gets; 1 measures them all (default: 0)",
    )
    add(
        "--until-error",
        type=float,
        metavar="X",
        help="stop early once the detected targets are measured to this relative error",
    )
    add(
        "--send",
        choices=("dwell", "pulses"),
        help="the kind of allocation (default: dwell if the sensor and the policy take it and no "
        "target is described here, else pulses)",
    )
    add("--seed", type=int, metavar="N", help=f"seeds the rounding (default: {Settings.seed})")
    add("--name", metavar="TEXT", help="a label for the run")
    add_site(group)

    group = parser.add_argument_group("the targets")
    add, either = group.add_argument, group.add_mutually_exclusive_group().add_argument
    either("--template", metavar="FILE", help="an image of one target (default: the sensor's)")
    either(
        "--target-size",
        type=_size,
        metavar="ROWSxCOLS",
        help="a target's size in cells, in place of a template",
    )
    add(
        "--sparsity",
        type=float,
        metavar="P0",
        help=f"the share of cells with a target (default: the sensor's, or {DEFAULT_SPARSITY:g})",
    )
    add(
        "--false-alarm",
        type=float,
        metavar="P",
        help=f"list targets by CFAR, with this chance of a false one in each cell (default for a "
        f"search radar: {DEFAULT_FALSE_ALARM:g})",
    )
    add(
        "--keep-sidelobes",
        action="store_true",
        default=None,
        help="also list the peaks that a stronger target's sidelobes could explain",
    )
    add("--prior-map", metavar="FILE", help="each cell's chance of a target, from 0 to 1")
    add(
        "--snr",
        dest="snr_db",
        type=float,
        metavar="DB",
        help="the SNR to size the first stage for, while the priors are unknown (default: 30)",
    )

    add = parser.add_argument_group(
        "the Gaussian model",
        "Priors that are not given are the sensor's, or are estimated from the first stage.",
    ).add_argument
    add("--prior-mean", type=float, metavar="X", help="a target's mean above the background")
    add("--prior-deviation", type=float, metavar="X", help="the deviation of target amplitudes")
    add("--noise-variance", type=float, metavar="X", help="the noise variance at unit effort")
    add(
        "--loss",
        type=checked_by(lambda name: name == DECIBELS or parse_loss(name)),
        metavar="NAME[:X]",
        help=f"the loss to minimise: {LOSS_CHOICES} (default: {Settings.loss}); "
        f"{DECIBELS}, the squared error in decibels, is for olfc-swerling and olfc-search",
    )
    add(
        "--effort-function",
        type=checked_by(parse_effort_function),
        metavar="NAME[:X]",
        help=f"how precision grows with effort: {EFFORT_CHOICES} "
        f"(default: {Settings.effort_function})",
    )
    add(
        "--nu",
        type=float,
        metavar="X",
        help=f"the weight of target cells against empty ones, 0.5 to 1 (default: {Settings.nu:g})",
    )
    add("--schedule", metavar="FILE", help="a schedule that 'dwellctl calibrate' wrote")


def add_site(parser: argparse._ActionsContainer) -> None:
    """Add --site, which gives a `Site`."""
    parser.add_argument(
        "--site",
        type=_site,
        metavar="LAT,LON[,HEIGHT[,HEADING]]",
        help="where the radar stands, in degrees and metres, and the true bearing of its azimuth "
        "0; it gives targets a latitude and longitude (default: the sensor's)",
    )


def settings_from(args: argparse.Namespace) -> Settings:
    """Return the settings that the flags of `add_settings` give, with their files read."""
    given: dict[str, Any] = {
        field.name: value
        for field in fields(Settings)
        if (value := getattr(args, field.name, None)) is not None
    }
    files = {name: given.pop(name) for name in ("template", "prior_map") if name in given}
    if "schedule" in given:
        given["schedule"] = read_schedule(given["schedule"])
    try:
        settings = Settings(**given)
    except InputError as error:
        raise UsageError(str(error)) from None
    return replace(settings, **files)


def add_output(parser: argparse.ArgumentParser, required: bool = True) -> None:
    """Add --out, --overwrite and --json."""
    add = parser.add_argument_group("the results").add_argument
    add("--out", type=Path, metavar="DIR", required=required, help="the folder for the results")
    add("--overwrite", action="store_true", help="replace another run's results in that folder")
    add("--json", action="store_true", help="print the summary as one JSON object")


def add_sensor_timing(parser: argparse.ArgumentParser) -> None:
    """Add --stage-timeout and --patience."""
    add = parser.add_argument_group("waiting for the sensor").add_argument
    add(
        "--stage-timeout",
        type=_seconds,
        metavar="S",
        help="the longest that a stage may take (default: from the pulse rate, or an hour)",
    )
    add(
        "--patience",
        type=_seconds,
        default=DEFAULT_PATIENCE_S,
        metavar="S",
        help="how long to wait for a sensor that drops out during a run (default: %(default)g)",
    )


def refuse_sensor_timing(args: argparse.Namespace) -> None:
    """Refuse the flags of `add_sensor_timing` where another process talks to the sensor."""
    if args.stage_timeout is not None or args.patience != DEFAULT_PATIENCE_S:
        raise UsageError(
            "a served controller has its own --stage-timeout and --patience: "
            "give them to 'dwellctl serve'"
        )


def policy_argument(text: str) -> str:
    """Refuse a name that no command knows. Studies take several, and the oracle."""
    for name in map(str.strip, (names := policy_names(text)).split(",")):
        if name != "oracle":
            check_name(name)
    return names


def _size(text: str) -> tuple[int, int]:
    try:
        return parse_size(text)
    except InputError:
        raise argparse.ArgumentTypeError(
            f"{text!r} is not a size: give ROWSxCOLS, such as 20x28"
        ) from None


def _site(text: str) -> Site:
    try:
        numbers = zip(fields(Site)[: text.count(",") + 1], map(float, text.split(",")), strict=True)
        return Site(**{field.name: number for field, number in numbers})
    except InputError:
        raise
    except (TypeError, ValueError):
        raise argparse.ArgumentTypeError(
            f"{text!r} is not a site: give LAT,LON[,HEIGHT[,HEADING]], such as -33.86,151.21,40,90"
        ) from None


def _seconds(text: str) -> float:
    try:
        seconds = float(text)
    except ValueError:
        seconds = math.nan
    if not 0 < seconds <= 1e7:
        raise argparse.ArgumentTypeError(
            f"{text!r} is not a time: give seconds, above 0 and to 1e7"
        )
    return seconds

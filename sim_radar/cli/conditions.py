"""The flags for an ordinary radar's `Conditions`, which `serve` and `study sar` share."""

import argparse
from dataclasses import fields

from dwellctl.cli.model_options import between
from sim_radar.sensors.conditions import Conditions

CONDITIONS = tuple(field.name for field in fields(Conditions))


def add_conditions(parser: argparse.ArgumentParser) -> None:
    """Add a flag for each of `CONDITIONS`."""
    add = parser.add_argument_group("an ordinary imaging radar").add_argument
    for flag, most, metavar, text in (
        ("--falloff-db", 100, "DB", "how far the gain falls from the first column to the last"),
        ("--noise-floor-db", 100, "DB", "noise that stays in the returns, over the scene's median"),
        ("--drift-cells", 1000, "X", "how far the scene moves to the right in each stage"),
        ("--drift-db", 10, "DB", "how far the gain rises in each stage"),
    ):
        add(flag, type=between(-most, most), metavar=metavar, help=text)
    add(
        "--fixed-speckle",
        action="store_true",
        default=None,
        help="one draw of speckle that stays the same from pulse to pulse",
    )


def conditions_from(args: argparse.Namespace) -> Conditions:
    """The conditions that those flags give."""
    given = {name: getattr(args, name) for name in CONDITIONS}
    return Conditions(**{name: value for name, value in given.items() if value is not None})

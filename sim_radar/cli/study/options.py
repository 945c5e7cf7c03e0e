"""The options and the output that the studies share."""

import argparse
import sys
from dataclasses import replace
from typing import Any

from dwell_api.errors import UsageError
from dwell_api.system import core_count
from dwellctl.cli.model_options import between
from dwellctl.files.options import ReadOptions, add_read_options, read_options
from dwellctl.files.write import to_json
from dwellctl.settings import Settings
from sim_radar.studies.sar import SarStudy

SEVERAL = "--policy also takes oracle, and several names with commas between."


def add_scene(parser: argparse.ArgumentParser) -> None:
    """Declare the options that `scene_study` reads."""
    add = parser.add_argument
    add("--scene", metavar="FILE", help="the true scene (default: a generated field of 13 tanks)")
    add(
        "--targets",
        metavar="FILE",
        help="for the score and the oracle: a mask, or VOC, YOLO, COCO or DOTA labels",
    )
    add_read_options(parser)


def add_trials(parser: argparse.ArgumentParser, trials: int | None) -> None:
    """Declare how many trials run, and where. Every study calls this."""
    add = parser.add_argument_group("the trials").add_argument
    add(
        "--trials",
        type=between(1, 10**7, int),
        default=trials,
        metavar="N",
        help=f"how many (default: {trials})"
        if trials
        else "at each point, up to the paper's number",
    )
    add(
        "--workers",
        type=between(1, 1024, int),
        default=core_count(),
        metavar="N",
        help="processes on this machine (default: one a core)",
    )
    add("--scheduler", metavar="ADDR", help="run on the Dask cluster with this scheduler")
    add("--json", action="store_true", help="print one JSON object")


def each_policy(settings: Settings) -> tuple[Settings, ...]:
    """The settings once for each of the names in `settings.policy`."""
    names = [name.strip() for name in str(settings.policy).split(",")]
    return tuple(replace(settings, policy=name) for name in names)


def scene_study(args: argparse.Namespace, runs: tuple[Settings, ...], seed: int) -> SarStudy:
    """A study of `runs` on the scene that the options name."""
    from dwellctl.files.read import read_mask, read_scene, read_template
    from sim_radar.scenes.tank_field import tank_field

    template = read_template(args.template) if args.template else None
    if args.scene is None:
        if args.targets or read_options(args) != ReadOptions():
            raise UsageError("--targets and the options for reading describe a file: add --scene")
        field = tank_field(seed=0)
        values, targets = field.values, field.targets
        template = field.template if template is None else template
    elif args.targets is None:
        raise UsageError("a scene can't be scored without its targets' mask: add --targets")
    else:
        scene = read_scene(args.scene, read_options(args))
        values, targets = scene.values, read_mask(args.targets, scene=scene)
    return SarStudy(scene=values, template=template, targets=targets, runs=runs, seed=seed)


def finish(
    args: argparse.Namespace, asked: dict[str, Any], rows: list[dict[str, Any]], notes: list[str]
) -> None:
    """Print the notes, and with --json the figures: the first policy's at the top level."""
    notes = list(dict.fromkeys(notes))
    for note in notes:
        print(note, file=sys.stderr)
    if args.json:
        print(to_json(asked | rows[0] | {"trials": args.trials, "policies": rows, "notes": notes}))

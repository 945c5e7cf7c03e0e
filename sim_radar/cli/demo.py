"""`sim-radar demo`: compare the policies on one scene, through real processes."""

from __future__ import annotations

import argparse
from pathlib import Path
from typing import TYPE_CHECKING

from dwell_api.errors import InputError, UsageError
from dwell_api.system import on_stop_signals
from dwellctl.files.options import ReadOptions, add_read_options, read_options

if TYPE_CHECKING:
    from dwell_api.model import Floats
    from dwellctl.report.truth import Truth
    from sim_radar.demo.pipeline import Demo

#: The side of the square that stands in for a missing template, in cells.
TARGET_SIDE = 9
IMAGING_PULSES, SEARCH_PULSES, DOPPLER_PULSES = 2.0, 8.0, 128.0


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    either = parser.add_mutually_exclusive_group().add_argument
    either("--scene", metavar="F", help="the true scene (default: a generated field of 13 tanks)")
    either(
        "--search",
        nargs="?",
        const="",
        metavar="SCENARIO.toml",
        help="show a search radar in place of an imaging one, on this scenario or the built-in one",
    )
    either("--doppler", action="store_true", help="show movers under clutter, without and with it")
    either(
        "--track",
        nargs="?",
        const="",
        metavar="SCENARIO.toml",
        help="show tracks of moving targets, on this scenario or the built-in one",
    )
    either = parser.add_mutually_exclusive_group().add_argument
    either("--template", metavar="F", help="an image of one target")
    either(
        "--target-size",
        type=_size,
        metavar="ROWSxCOLS",
        help="a target's size in cells, in place of a template (default with --scene: "
        f"{TARGET_SIDE} x {TARGET_SIDE})",
    )
    add(
        "--targets",
        metavar="F",
        help="the targets, for scoring only: a mask, or VOC, YOLO, COCO or DOTA labels (default "
        "with --scene: its brightest patches)",
    )
    add_read_options(parser)
    add(
        "--pulses",
        type=float,
        metavar="P",
        help=f"average pulses a cell (default: {IMAGING_PULSES:g}), or with --search a beam "
        f"(default: {SEARCH_PULSES:g}; with --doppler, {DOPPLER_PULSES:g}; with --track, 2)",
    )
    add("--seed", type=int, default=0, metavar="N", help="of the noise and rounding (default: 0)")
    add("--out", type=Path, default=Path("demo-out"), metavar="DIR", help="default: demo-out")
    add("--json", action="store_true", help="print the figures as one JSON object")


def run(args: argparse.Namespace) -> int:
    from dwellctl.files.write import to_json
    from sim_radar.demo.pipeline import run_demo

    demo = _choose(args)
    # Being told to end should stop the servers and clear up, as Ctrl-C does.
    with on_stop_signals(_interrupt):
        figures, text = run_demo(demo, args.out)
    print(to_json(figures).rstrip() if args.json else f"\n{text}")
    return 0


def _size(text: str) -> tuple[int, int]:
    from dwellctl.settings import parse_size

    return parse_size(text)


def _interrupt() -> None:
    raise KeyboardInterrupt


def _choose(args: argparse.Namespace) -> Demo:
    from dwellctl.settings import Settings
    from sim_radar.demo.doppler import DopplerDemo
    from sim_radar.demo.image.demo import ImageDemo
    from sim_radar.demo.search.demo import SearchDemo
    from sim_radar.demo.track import TrackDemo

    imaging = args.search is None and args.track is None and not args.doppler
    if args.scene is None and (
        args.template or args.targets or read_options(args) != ReadOptions()
    ):
        fix = "add --scene" if imaging else "leave them out of a search"
        raise UsageError(f"--template, --targets and the options for reading are for a file: {fix}")
    if args.target_size and not imaging:
        raise UsageError("a search's targets are points: leave out --target-size")
    usual = IMAGING_PULSES if imaging else DOPPLER_PULSES if args.doppler else SEARCH_PULSES
    try:
        settings = Settings(pulses=usual if args.pulses is None else args.pulses, seed=args.seed)
    except InputError as error:
        raise UsageError(str(error)) from None
    if imaging:
        return ImageDemo(args.scene, *_read_scene(args), settings)
    if args.track is not None:
        return TrackDemo(args.track or None, args.pulses, settings)
    return DopplerDemo(settings) if args.doppler else SearchDemo(args.search or None, settings)


def _read_scene(args: argparse.Namespace) -> tuple[Truth, Floats]:
    """The scene's truth and the template."""
    import numpy as np

    from dwellctl.cli.progress import say
    from dwellctl.files.read import read_mask, read_scene, read_template
    from dwellctl.imaging.template import check_template, oval_template
    from dwellctl.report.truth import Truth
    from sim_radar.scenes.tank_field import tank_field

    if args.scene is None:
        field = tank_field()
        truth = Truth.of(field.values, field.targets)
        size = args.target_size
        return truth, oval_template(size, field.values.shape) if size else field.template
    scene = read_scene(args.scene, read_options(args))
    targets = read_mask(args.targets, scene=scene) if args.targets else None
    if args.template:
        template = read_template(args.template)
        check_template(template, scene.values.shape)
    elif args.target_size:
        template = oval_template(args.target_size, scene.values.shape)
    else:
        template = np.ones([min(TARGET_SIDE, size) for size in scene.values.shape], np.float32)
        say(
            f"targets are taken to be {template.shape[0]} x {template.shape[1]} cells. Far larger "
            "ones will be missed: give --target-size or --template"
        )
    return Truth.of(scene.values, targets), template

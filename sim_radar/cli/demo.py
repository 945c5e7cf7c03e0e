"""`sim-radar demo`: compare the policies on one scene, through real processes."""

from __future__ import annotations

import argparse
import tempfile
import textwrap
from pathlib import Path
from typing import TYPE_CHECKING, Any

from dwell_api.errors import InputError, UsageError
from dwell_api.system import on_stop_signals
from dwellctl.files.options import ReadOptions, add_read_options, read_options

if TYPE_CHECKING:
    from dwell_api.model import Floats
    from dwellctl.report.truth import Truth
    from dwellctl.settings import Settings

Figures = dict[str, Any]

#: The side of the square that stands in for a missing template, in cells.
TARGET_SIDE = 9
IMAGING_PULSES, SEARCH_PULSES = 2.0, 8.0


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
    add(
        "--template",
        metavar="F",
        help=f"an image of one target (default with --scene: {TARGET_SIDE} x {TARGET_SIDE} cells)",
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
        f"(default: {SEARCH_PULSES:g})",
    )
    add("--seed", type=int, default=0, metavar="N", help="of the noise and rounding (default: 0)")
    add("--out", type=Path, default=Path("demo-out"), metavar="DIR", help="default: demo-out")
    add("--json", action="store_true", help="print the figures as one JSON object")


def run(args: argparse.Namespace) -> int:
    from dwellctl.files.write import to_json, write_json
    from dwellctl.settings import Settings
    from sim_radar.demo import folder, results

    imaging = args.search is None
    if args.scene is None and (
        args.template or args.targets or read_options(args) != ReadOptions()
    ):
        fix = "add --scene" if imaging else "leave them out of a search"
        raise UsageError(f"--template, --targets and the options for reading are for a file: {fix}")
    usual = IMAGING_PULSES if imaging else SEARCH_PULSES
    try:
        settings = Settings(pulses=usual if args.pulses is None else args.pulses, seed=args.seed)
    except InputError as error:
        raise UsageError(str(error)) from None
    files = results.files(imaging=imaging)
    folder.check(args.out, files)
    # Being told to end should stop the servers and clear up, as Ctrl-C does.
    with (
        on_stop_signals(_interrupt),
        tempfile.TemporaryDirectory(prefix="sim-radar-demo-") as scratch,
    ):
        figures, table = (_image if imaging else _search)(args, settings, Path(scratch))
        figures |= {
            "figure": str(args.out / results.FIGURE),
            "report": str(args.out / results.REPORT),
        }
        write_json(Path(scratch, results.FIGURES), figures)
        folder.publish(Path(scratch), args.out, files)
    if args.json:
        print(to_json(figures).rstrip())
    else:
        print(f"\n{table}\n\nfigure: {figures['figure']}\nreport: {figures['report']}")
    return 0


def _interrupt() -> None:
    raise KeyboardInterrupt


def _image(args: argparse.Namespace, settings: Settings, scratch: Path) -> tuple[Figures, str]:
    """Run the imaging demo in `scratch`. Return its figures, as data and as text."""
    from dwellctl.cli.progress import say
    from sim_radar.demo import results, runs

    name, truth, template = _read_scene(args)
    rows, columns = truth.values.shape
    heading = f"{name}, {rows} x {columns} cells, {settings.pulses:g} pulses a cell"
    say(heading)
    outcomes = runs.run_all(truth, template, settings, scratch)
    oracle = runs.run_oracle(truth, settings)
    table = results.list_runs(outcomes, oracle)
    say("drawing the figure and the report")
    results.write_files(scratch, heading, truth, outcomes, oracle)
    figures = {
        "scene": args.scene,
        "shape": [rows, columns],
        "pulses": settings.pulses,
        "pulses_total": outcomes["uniform"].summary.pulses_total,
        "seed": settings.seed,
        "targets_guessed": truth.guessed,
        "runs": table,
    }
    note = textwrap.fill(f"{truth.note} One run each.", 77)
    return figures, f"{results.format_table(table)}\n\n{note}"


def _search(args: argparse.Namespace, settings: Settings, scratch: Path) -> tuple[Figures, str]:
    """Run the search demo in `scratch`. Return its figures, as data and as text."""
    from dwellctl.cli.progress import say
    from dwellctl.report import write_comparison
    from sim_radar.demo import results
    from sim_radar.demo.search import runs
    from sim_radar.demo.search.figure import draw_figure
    from sim_radar.scenes.search import load_scenario, read_scenario

    source = args.search or None
    scenario, scene = read_scenario(source), load_scenario(source, settings.seed)
    bins, beams = scenario.scan.range_bins, scenario.scan.beams
    heading = f"{scene.name}, {bins} range bins x {beams} beams, {settings.pulses:g} pulses a beam"
    say(heading)
    searches = runs.run_all(source, scenario, settings, scratch)
    table, scans = runs.list_runs(searches, scene), runs.study_scans(scenario)
    say("drawing the figure and the report")
    draw_figure(scene, searches, heading, scans, scratch / results.FIGURE)
    run_files = {name: scratch / name / "run.sqlite" for name in searches}
    write_comparison(run_files, scratch / results.REPORT, title=heading)
    figures = {
        "scenario": scene.name,
        "shape": list(scene.values.shape),
        "pulses": settings.pulses,
        "seed": settings.seed,
        "targets": len(scene.targets),
        "study_scans": scans,
        "runs": table,
    }
    note = "One scan each. 'sim-radar study search' measures them over many."
    return figures, f"{runs.format_table(table, len(scene.targets))}\n\n{note}"


def _read_scene(args: argparse.Namespace) -> tuple[str, Truth, Floats]:
    """The scene's name, its truth and the template."""
    import numpy as np

    from dwellctl.cli.progress import say
    from dwellctl.files.read import read_mask, read_scene, read_template
    from dwellctl.imaging.template import check_template
    from dwellctl.report.truth import Truth
    from sim_radar.scenes.tank_field import tank_field

    if args.scene is None:
        field = tank_field()
        return "Tank field", Truth.of(field.values, field.targets), field.template
    scene = read_scene(args.scene, read_options(args))
    targets = read_mask(args.targets, scene=scene) if args.targets else None
    if args.template:
        template = read_template(args.template)
        check_template(template, scene.values.shape)
    else:
        template = np.ones([min(TARGET_SIDE, size) for size in scene.values.shape], np.float32)
        say(
            f"no --template, so targets are taken to be {template.shape[0]} x {template.shape[1]} "
            "cells; 'dwellctl template' cuts a better one from an image"
        )
    return Path(args.scene).name, Truth.of(scene.values, targets), template

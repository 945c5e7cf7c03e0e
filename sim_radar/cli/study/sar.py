"""`sim-radar study sar`: gain with the simulated radar, on one scene or a folder of them."""

import argparse
from dataclasses import replace
from functools import partial
from itertools import product
from pathlib import Path
from typing import Any

import numpy as np

from dwell_api.errors import UsageError
from dwell_api.model import Floats
from dwellctl.cli.options import add_settings, settings_from
from dwellctl.files.options import read_options
from dwellctl.settings import DEFAULT_PULSES, Settings
from sim_radar.cli.conditions import add_conditions, conditions_from
from sim_radar.cli.study.options import (
    SEVERAL,
    add_scene,
    add_trials,
    each_policy,
    finish,
    scene_study,
)
from sim_radar.studies.budgets import (
    EVEN,
    EVEN_DESPECKLED,
    Curves,
    format_table,
    relative_error,
    write_plot,
)
from sim_radar.studies.folder import FiledScene, list_scenes
from sim_radar.studies.gains import Gain
from sim_radar.studies.sar import SarResult, SarStudy
from sim_radar.studies.trials import TrialRunner

ABOUT = "Gain with the simulated radar."
MORE = (
    f"{SEVERAL} --pulses and --stages take several numbers in the same way. "
    "--scene also takes a folder: one with an index.csv (columns scene and "
    "target_size), each scene's file and its mask as NAME.png; or one with a folder for each "
    "scene, holding scene.*, targets.* and perhaps template.* and prior.*. Of a JPEG in a "
    "folder, the first channel is taken."
)
_HALVES, _PLOTS = ("odd", "even"), (".png", ".pdf", ".svg")

Row = dict[str, Any]


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Declare the study's options."""
    add = parser.add_argument
    add("place", nargs="?", metavar="SCENE", help="a scene or a folder of them, as for --scene")
    add_scene(parser)
    add("--half", choices=_HALVES, help="take a folder's 1st, 3rd, ... or 2nd, 4th, ... scenes")
    add("--detections", action="store_true", help="also count the targets listed, and false ones")
    add("--despeckled", action="store_true", help="score the despeckled image, not the ML image")
    add("--plot", type=Path, metavar="FILE.png", help="draw the error on targets against pulses")
    add_conditions(parser)
    add_settings(parser)
    for flag, kind in (("--pulses", float), ("--stages", int)):
        parser._option_string_actions[flag].type = partial(_numbers, kind)
    add_trials(parser, 12)


def _numbers(kind: type, text: str) -> list[Any]:
    try:
        return list(dict.fromkeys(map(kind, text.split(","))))
    except ValueError:
        wanted = "a whole number" if kind is int else "a number"
        raise argparse.ArgumentTypeError(
            f"{text!r} is not {wanted}: give one, or several with commas between"
        ) from None


def run(args: argparse.Namespace, runner: TrialRunner) -> None:
    """Run the study, and print its results."""
    if args.place and args.scene:
        raise UsageError("the scene is given twice: leave out --scene")
    if args.plot and (args.plot.suffix.lower() not in _PLOTS or args.plot.is_dir()):
        raise UsageError(f"--plot {args.plot} is no picture: end it in one of {', '.join(_PLOTS)}")
    args.scene = args.scene or args.place
    runs = tuple(
        run
        for stages, pulses in product(args.stages or [None], args.pulses or [None])
        for run in each_policy(
            settings_from(argparse.Namespace(**vars(args) | {"stages": stages, "pulses": pulses}))
        )
    )
    in_folder = args.scene is not None and Path(args.scene).is_dir()
    names, scenes = _folder(args, runs) if in_folder else ([], [_one_scene(args, runs)])
    asked = {"lists": args.detections, "despeckled": args.despeckled}
    scenes = [replace(each, conditions=conditions_from(args), **asked) for each in scenes]
    notes = _notes(scenes[0].read() if isinstance(scenes[0], FiledScene) else scenes[0])

    budgets = list(dict.fromkeys(_pulses(run) for run in runs))
    even = tuple(Settings(policy="uniform", stages=1, pulses=pulses) for pulses in budgets)
    baselines = [replace(each, runs=even, lists=False, despeckled=True) for each in scenes]
    studies = {str(n): (each, args.trials) for n, each in enumerate((*scenes, *baselines))}
    trials = list(runner.run(studies).values())
    rows = _rows(runs, names, trials[: len(scenes)])
    even_rows = _rows(even, names, trials[len(scenes) :])
    for row in rows:
        baseline = even_rows[budgets.index(row["pulses"])]
        row["over_even_despeckled_db"] = row["gain_db"] - baseline["gain_db"]

    curves = _curves(rows, even_rows)
    if not args.json:
        _print(rows, until_error=runs[0].until_error is not None)
        print(f"\n{format_table(curves)}")
    if args.plot:
        write_plot(curves, args.plot)
    finish(args, {"scene": args.scene, "even_despeckled": even_rows}, rows, notes)


def _pulses(run: Settings) -> float:
    return run.pulses or DEFAULT_PULSES


def _one_scene(args: argparse.Namespace, runs: tuple[Settings, ...]) -> SarStudy:
    if args.half:
        raise UsageError("--half picks from a folder of scenes: give one as --scene")
    return scene_study(args, tuple(replace(run, template=None) for run in runs), runs[0].seed)


def _folder(
    args: argparse.Namespace, runs: tuple[Settings, ...]
) -> tuple[list[str], list[SarStudy | FiledScene]]:
    """The scenes' names, and their studies."""
    if args.targets:
        raise UsageError("a folder's scenes have masks of their own: leave out --targets")
    scenes = list_scenes(Path(args.scene))
    if args.half:
        scenes = scenes[_HALVES.index(args.half) :: 2]
        if not scenes:
            raise UsageError("the folder has one scene, so no even half: leave out --half")
    shared: dict[str, Any] = {"runs": runs, "seed": runs[0].seed, "options": read_options(args)}
    return [each.name for each in scenes], [replace(each, **shared) for each in scenes]


def _rows(runs: tuple[Settings, ...], names: list[str], trials: list[Floats]) -> list[Row]:
    """Each run's figures, from each scene's `trials`. A lone scene has no `names`."""
    rows = []
    for index, run in enumerate(runs):
        results = [SarResult.from_trials(figures[:, index]) for figures in trials]
        row: Row = {"policy": run.policy, "pulses": _pulses(run), "stages": run.stages}
        row |= _summary(results) if names else _figures(results[0])
        row["relative_error"] = relative_error(row["pulses"], row["gain_db"])
        if names:
            each = zip(names, results, strict=True)
            row["scenes"] = [{"scene": name} | _figures(result) for name, result in each]
        rows.append(row)
    return rows


def _curves(rows: list[Row], even_rows: list[Row]) -> Curves:
    curves = {
        EVEN: {row["pulses"]: relative_error(row["pulses"], 0) for row in even_rows},
        EVEN_DESPECKLED: {row["pulses"]: row["relative_error"] for row in even_rows},
    }
    for row in rows:
        name = f"{row['policy']}, {row['stages']} stage{'s' * (row['stages'] > 1)}"
        curves.setdefault(name, {})[row["pulses"]] = row["relative_error"]
    return curves


def _print(rows: list[Row], *, until_error: bool) -> None:
    several = len({(row["pulses"], row["stages"]) for row in rows}) > 1
    label = "{policy:<14} " + "{pulses:g} pulses, {stages} stages: " * several
    over = "; {over_even_despeckled_db:z.2f} dB over " + EVEN_DESPECKLED
    for row in rows:
        width = max((len(each["scene"]) for each in row.get("scenes", ())), default=0)
        for each in row.get("scenes", ()):
            print(f"{label.format_map(row)}{each['scene']:<{width}}  {_words(each, until_error)}")
    if "scenes" in rows[0]:
        print()
    for row in rows:
        words = _summary_words(row) if "scenes" in row else _words(row, until_error)
        print(label.format_map(row) + words + over.format_map(row))


def _notes(study: SarStudy) -> list[str]:
    """What the policies say before the first stage. Making them also tries the settings."""
    policies = [study.start(run, 0)[1].policy for run in study.runs]
    notes = [note for policy in policies for note in policy.notes()]
    if not policies[0].problem.has_template:
        notes.append("There is no --template or --target-size, which would give a better gain.")
    return notes


def _figures(result: SarResult) -> Row:
    figures = {
        "gain_db": result.targets.db,
        "gain_se_db": result.targets.se_db,
        "under_oracle_db": result.under_oracle_db,
        "worst_target_db": result.worst_target_db,
        "background_db": result.background.db,
        "background_se_db": result.background.se_db,
        "unobserved_fraction": result.unobserved_fraction,
        "spent_fraction": result.spent_fraction,
    }
    if result.listed is None:
        return figures
    return figures | {"targets": result.count, "listed": result.listed, "false": result.false}


def _words(row: Row, until_error: bool) -> str:
    targets, background = (
        Gain(row[f"{key}_db"], row[f"{key}_se_db"]) for key in ("gain", "background")
    )
    words = (
        f"targets {targets}, {{under_oracle_db:z.2f}} dB under the oracle, "
        f"worst target {{worst_target_db:z.2f}} dB, background {background}, "
        "unobserved {unobserved_fraction:.0%}"
    )
    if until_error:
        words += ", spent {spent_fraction:.0%}"
    if "listed" in row:
        words += ", listed {listed:.1f} of {targets} and {false:.1f} false"
    return words.format_map(row)


def _summary(results: list[SarResult]) -> Row:
    """Figures over the scenes, each of which counts alike."""
    gains = np.array([result.targets.db for result in results])
    distances = [result.under_oracle_db for result in results]
    summary = {
        "scene_count": len(results),
        "gain_db": float(gains.mean()),
        "under_oracle_db": float(np.mean(distances)),
        "under_oracle_median_db": float(np.median(distances)),
        "under_oracle_ninth_decile_db": float(np.quantile(distances, 0.9)),
        "background_db": float(np.mean([result.background.db for result in results])),
        "under_uniform_fraction": float(np.mean(gains < 0)),
    }
    if results[0].listed is None:
        return summary
    listed = sum(result.listed or 0 for result in results)
    return summary | {
        "listed_fraction": listed / sum(result.count for result in results),
        "false": float(np.mean([result.false or 0 for result in results])),
    }


def _summary_words(row: Row) -> str:
    words = (
        "{scene_count} scenes: mean gain {gain_db:z.2f} dB; under the oracle by "
        "{under_oracle_db:z.2f} dB on average, median {under_oracle_median_db:z.2f}, ninth decile "
        "{under_oracle_ninth_decile_db:z.2f}; worse than uniform in {under_uniform_fraction:.0%}"
    )
    if "false" in row:
        words += "; listed {listed_fraction:.0%} of the targets and {false:.1f} false a scene"
    return words.format_map(row)

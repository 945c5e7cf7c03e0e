"""`sim-radar study track`: how well moving targets are held."""

import argparse
from dataclasses import replace

from dwellctl.cli.model_options import between
from dwellctl.cli.options import add_settings, settings_from
from dwellctl.settings import Watching
from sim_radar.cli.study.options import add_trials, each_policy, finish
from sim_radar.scenes.search import BUILT_IN, read_scenario
from sim_radar.studies.track import FRAMES, PULSES, TrackStudy, summarise, to_text, usual_pulses
from sim_radar.studies.trials import TrialRunner

_SCENARIO, _POLICIES = "traffic", "olfc,uniform"

ABOUT = "Targets held, false tracks and changes of track in a watch."
MORE = (
    f"A trial is one watch. --policy takes several names with commas between, and is {_POLICIES} "
    f"unless given. --pulses counts pulses a beam in a frame, and is {PULSES:g} looks unless given."
)


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Declare the study's options."""
    add = parser.add_argument
    add(
        "scenario",
        nargs="?",
        default=_SCENARIO,
        metavar="SCENARIO.toml",
        help=f"a scenario file, or one of {', '.join(BUILT_IN)} (default: {_SCENARIO})",
    )
    add(
        "--frames",
        type=between(1, 10**7, int),
        default=FRAMES,
        metavar="N",
        help=f"in each watch (default: {FRAMES})",
    )
    add(
        "--max-speed",
        type=between(1e-6, 1e6),
        metavar="M_PER_S",
        help="the speed of the fastest target, as for 'dwellctl track'",
    )
    add_settings(parser)
    add_trials(parser, 10)


def run(args: argparse.Namespace, runner: TrialRunner) -> None:
    """Run the study, and print its results."""
    settings, scenario = settings_from(args), read_scenario(args.scenario)
    settings = replace(
        settings,
        pulses=settings.pulses or (None if settings.seconds else usual_pulses(scenario)),
        policy=settings.policy if args.policy else _POLICIES,
        watch=Watching(max_speed_mps=args.max_speed),
    )
    runs = each_policy(settings)
    study = TrackStudy(scenario=scenario, runs=runs, frames=args.frames, seed=settings.seed)
    loops = [study.start(run, 0)[2] for run in runs]
    raw = runner.run({"track": (study, args.trials)})["track"]
    rows = [{"policy": loop.policy_name} | summarise(raw[:, k]) for k, loop in enumerate(loops)]
    if not args.json:
        each = (
            f"{settings.pulses:g} pulses a beam" if settings.pulses else f"{settings.seconds:g} s"
        )
        print(f"{scenario.name}, {each}, {args.trials} watches of {args.frames} frames")
        print(to_text(rows))
    asked = {"scenario": scenario.name, "pulses": settings.pulses, "seconds": settings.seconds}
    asked |= {"frames": args.frames, "max_speed_mps": args.max_speed}
    finish(args, asked, rows, [warning for loop in loops for warning in loop.warnings()])

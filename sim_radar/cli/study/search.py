"""`sim-radar study search`: detection and accuracy with a search radar."""

import argparse
from dataclasses import replace

from dwell_api.errors import UsageError
from dwellctl.cli.options import add_settings, settings_from
from dwellctl.settings import Settings
from sim_radar.cli.study.options import add_trials, finish
from sim_radar.scenes.search import BUILT_IN, read_scenario
from sim_radar.studies.oracle import ORACLE
from sim_radar.studies.search import SearchResult, SearchStudy
from sim_radar.studies.trials import TrialRunner

_POLICIES, _PULSES = "uniform,alert-confirm,olfc,olfc-search", 8.0

ABOUT = "Targets listed, false detections and error in dB with a search radar."
MORE = (
    f"A trial is one scan. --policy takes several names with commas between, and is {_POLICIES} "
    f"unless given. --pulses counts pulses a beam, and is {_PULSES:g} unless given."
)


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Declare the study's options."""
    parser.add_argument(
        "scenario",
        nargs="?",
        metavar="SCENARIO.toml",
        help=f"a scenario file, or one of {', '.join(BUILT_IN)} (default: {BUILT_IN[0]})",
    )
    add_settings(parser)
    add_trials(parser, 100)


def run(args: argparse.Namespace, runner: TrialRunner) -> None:
    """Run the study, and print its results."""
    settings = settings_from(args)
    settings = replace(settings, pulses=settings.pulses or (None if settings.seconds else _PULSES))
    if settings.loss == "db":  # It is the search policies' default, and olfc refuses it.
        settings = replace(settings, loss=Settings.loss)
    names = [
        name.strip() for name in (str(settings.policy) if args.policy else _POLICIES).split(",")
    ]
    if ORACLE in names:
        raise UsageError("a search has no oracle: leave it out of --policy")
    runs = tuple(replace(settings, policy=name) for name in names)
    study = SearchStudy(scenario=read_scenario(args.scenario), runs=runs, seed=settings.seed)
    loops = [study.start(run, 0)[2] for run in runs]
    notes = [note for loop in loops for note in loop.policy.notes()]
    raw = runner.run({"search": (study, args.trials)})["search"]
    results = [study.result(raw, index) for index in range(len(runs))]
    rows = [
        {
            "policy": loop.problem.settings.policy,
            "snr_db": result.snr_db.tolist(),
            "targets": result.targets.astype(int).tolist(),
            "listed": result.listed.tolist(),
            "error_db": result.error_db.tolist(),
            "false_per_scan": result.false_per_scan,
            "false_per_cell": result.false_per_scan / loop.problem.cells,
        }
        for loop, result in zip(loops, results, strict=True)
    ]
    if not args.json:
        budget = (
            f"{settings.pulses:g} pulses a beam" if settings.pulses else f"{settings.seconds:g} s"
        )
        print(f"{study.scenario.name}, {budget}, {args.trials} scans")
        print(_format([row["policy"] for row in rows], results, loops[0].problem.cells))
    asked = {
        "scenario": study.scenario.name,
        "pulses": settings.pulses,
        "seconds": settings.seconds,
    }
    finish(args, asked | {"stages": settings.stages}, rows, notes)


def _format(names: list[str], results: list[SearchResult], cells: int) -> str:
    snrs = [f"{snr:g}" for snr in results[0].snr_db]
    tables = [
        ("listed, by SNR in dB", snrs, [[f"{x:.0%}" for x in each.listed] for each in results]),
        ("RMS error in dB", snrs, [[f"{x:.2f}" for x in each.error_db] for each in results]),
        (
            "false detections",
            ["   a scan", "   a cell"],
            [
                [f"{each.false_per_scan:9.3f}", f"{each.false_per_scan / cells:9.1e}"]
                for each in results
            ],
        ),
    ]
    return "\n".join(
        f"{label:<21}" + "".join(f"{entry:>6}" for entry in entries)
        for title, heads, body in tables
        if heads
        for label, entries in ((f"\n{title:<21}", heads), *zip(names, body, strict=True))
    )

"""The search demo's scans and its small study, and their scores."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from dwellctl.cli.progress import say
from dwellctl.report import write_comparison
from dwellctl.results.result import Result
from dwellctl.settings import Settings
from sim_radar.demo.pipeline import (
    FIGURE,
    REPORT,
    SCENE,
    TARGETS,
    Demo,
    Figures,
    Outcome,
    in_columns,
)
from sim_radar.demo.search.figure import draw_figure
from sim_radar.scenes.search import load_scenario, read_scenario
from sim_radar.scenes.search.scenario import TargetKeys
from sim_radar.studies.search import SearchResult, SearchStudy, errors_db, match
from sim_radar.studies.trials import TrialRunner

#: Each policy, whose name is also its run's, with its stages.
RUNS = {"uniform": 1, "alert-confirm": 2, "olfc-search": 5}
WORDS = ("even pulses (uniform)", "scan, then confirm (alert-confirm)", "adaptive (olfc-search)")
SCENARIO = "small-boats"
CHOSEN = """This scene was chosen to show the difference: its targets are few, and most are
faint. On strong ones all three list alike: try --search coastal.
"""
#: The study puts one target of each of these SNRs in the scenario, in so many cells in all.
STUDY_SNRS_DB, _STUDY_CELLS = (0, 2, 4, 6, 8, 10, 15, 25), 2_000_000
_QUOTED_DB = 4
NOTE = """The first three columns are one scan, which has luck in it. The last is the
share of targets with an SNR of {} dB that were listed in {} more scans."""


class SearchDemo(Demo):
    """Compares the policies on the scenario at `source`, or else on `SCENARIO`."""

    def __init__(self, source: str | None, settings: Settings) -> None:
        self._source, self._settings = source or SCENARIO, settings
        self._scenario = read_scenario(self._source)
        self._scene = load_scenario(self._source, settings.seed)
        self._scene.radar_arguments()  # This refuses a scenario that can't be scored.
        scan, targets = self._scenario.scan, np.zeros(self._scene.values.shape, bool)
        for target in self._scene.targets:
            targets[target.row, target.column] = True
        self.truth = {SCENE: self._scene.values, TARGETS: targets}
        self.heading = (
            f"{self._scene.name}, {scan.range_bins} range bins x {scan.beams} beams, "
            f"{settings.pulses:g} pulses a beam"
        )
        self.runs = {
            name: replace(settings, name=name, policy=name, stages=stages)
            for name, stages in RUNS.items()
        }

    def radar_arguments(self, scratch: Path) -> Sequence[object]:
        return f"--search={self._source}", "--seed", self._settings.seed

    def present(self, outcomes: Mapping[str, Outcome], scratch: Path) -> tuple[Figures, str]:
        scene, scans = self._scene, {name: each.result for name, each in outcomes.items()}
        trials = min(max(_STUDY_CELLS // scene.values.size, 4), 60)
        say(f"scanning {trials} more scenes with each policy, for detection against SNR")
        curves = self._study(trials)
        table = [self._row(name, scans[name], curves[name]) for name in RUNS]
        chosen = self._source == SCENARIO
        title = self.heading + ": a scene chosen to show the difference" * chosen
        draw_figure(scene, scans, curves, title, trials, scratch / FIGURE)
        run_files = {name: each.run_file for name, each in outcomes.items()}
        top, foot, *rows = _cells(table, len(scene.targets), trials)
        columns = {
            f"{top[at]} {foot[at]}": {row[0]: row[at] for row in rows} for at in range(1, len(top))
        }
        write_comparison(run_files, scratch / REPORT, title=title, columns=columns)
        figures = {
            "scenario": scene.name,
            "shape": list(scene.values.shape),
            "pulses": self._settings.pulses,
            "seed": self._settings.seed,
            "targets": len(scene.targets),
            "study_scans": trials,
            "runs": table,
        }
        text = in_columns(
            [top, foot, *((words, *row[1:]) for words, row in zip(WORDS, rows, strict=True))]
        )
        return figures, f"{text}\n\n{CHOSEN * chosen}{NOTE.format(_QUOTED_DB, trials)}"

    def _study(self, trials: int) -> dict[str, SearchResult]:
        targets = tuple(TargetKeys(snr_db=snr) for snr in STUDY_SNRS_DB)
        study = SearchStudy(
            scenario=replace(self._scenario, targets=targets),
            runs=tuple(self.runs.values()),
            seed=self._settings.seed,
        )
        raw = TrialRunner().run({"search": (study, trials)})["search"]
        return {name: study.result(raw, index) for index, name in enumerate(RUNS)}

    def _row(self, name: str, scan: Result, curves: SearchResult) -> Figures:
        listed, false = match(scan.detections, self._scene)
        errors = errors_db(scan.image, self._scene)
        return {
            "policy": name,
            "stages": RUNS[name],
            "listed": int(listed.sum()),
            "false": false,
            "error_db": float(np.sqrt(np.mean(errors**2))) if errors.size else None,
            "study": {
                "snr_db": curves.snr_db.tolist(),
                "listed": curves.listed.tolist(),
                "error_db": curves.error_db.tolist(),
                "false_per_scan": curves.false_per_scan,
            },
        }


def _cells(table: list[Figures], targets: int, trials: int) -> list[tuple[str, ...]]:
    """The table's rows, of which the first two are its headings."""
    rows: list[tuple[str, ...]] = [
        ("", "targets", "false", "power", f"listed at {_QUOTED_DB} dB"),
        ("", "listed", "ones", "error", f"in {trials} scans"),
    ]
    for run in table:
        error = "n/a" if run["error_db"] is None else f"{run['error_db']:.2f} dB"
        listed = f"{run['listed']} of {targets}"
        share = run["study"]["listed"][STUDY_SNRS_DB.index(_QUOTED_DB)]
        rows.append((run["policy"], listed, str(run["false"]), error, f"{share:.0%}"))
    return rows

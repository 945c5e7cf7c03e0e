"""The imaging demo's runs, and their scores."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from dwell_api.model import Floats
from dwellctl.cli.progress import say
from dwellctl.imaging.despeckle import despeckle
from dwellctl.imaging.score import Score
from dwellctl.report import write_comparison
from dwellctl.report.truth import Truth, UniformBaseline
from dwellctl.report.wording import decibels, percent, unobserved
from dwellctl.settings import Settings
from sim_radar.demo.image.figure import Panel, draw_figure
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
from sim_radar.studies.budgets import EVEN_DESPECKLED
from sim_radar.studies.sar import SarStudy

#: Each run's name, with its label, policy and stages.
RUNS = {
    "uniform": ("uniform", "uniform", 1),
    "ds-5": ("DS, 5 stages", "ds", 5),
    "olfc-2": ("OLFC, 2 stages", "olfc", 2),
    "olfc-5": ("OLFC, 5 stages", "olfc", 5),
    "olfc-swerling-5": ("olfc-swerling, 5 stages", "olfc-swerling", 5),
}
TEMPLATE = "truth/template.npy"
ORACLE = "oracle (knows the scene)"
#: The runs that are also scored despeckled, with their labels.
DESPECKLED = {"uniform": EVEN_DESPECKLED, "olfc-swerling-5": "olfc-swerling, despeckled"}
#: The labels of the images in the figure, and the runs whose stages it shows.
SHOWN = ("uniform", EVEN_DESPECKLED, "olfc-swerling, 5 stages", "olfc-swerling, despeckled")
STAGED = ("olfc-5", "olfc-swerling-5")
#: The rows of the terminal's table, in plain words.
ROWS = (
    "even pulses (uniform)",
    "  despeckled afterwards",
    "dropping dim cells each stage (ds)",
    "Wei and Hero's method (olfc), 2 stages",
    "Wei and Hero's method (olfc)",
    "by brightness (olfc-swerling)",
    "  despeckled afterwards",
    ORACLE,
)
NOTE = """Gain is the fall in squared error from that expected of even pulses, in one run
of the same budget. The policies learn where the targets are in 5 stages, and
move pulses there. Cells left unlit are filled from their neighbours."""


class ImageDemo(Demo):
    """Compares the policies on `truth`, which is the file `source`, or else the field of tanks."""

    def __init__(
        self, source: str | None, truth: Truth, template: Floats, settings: Settings
    ) -> None:
        self._source, self._truth, self._settings = source, truth, settings
        self.truth = {SCENE: truth.values, TARGETS: truth.targets, TEMPLATE: template}
        title, (rows, columns) = Path(source or "Tank field").name, truth.values.shape
        self.heading = f"{title}, {rows} x {columns} cells, {settings.pulses:g} pulses a cell"
        self.runs = {
            name: replace(settings, name=label, policy=policy, stages=stages)
            for name, (label, policy, stages) in RUNS.items()
        }

    def radar_arguments(self, scratch: Path) -> Sequence[object]:
        scene, template = scratch / SCENE, scratch / TEMPLATE
        return "--scene", scene, "--template", template, "--seed", self._settings.seed

    def present(self, outcomes: Mapping[str, Outcome], scratch: Path) -> tuple[Figures, str]:
        truth, total = self._truth, outcomes["uniform"].result.summary.pulses_total
        even = UniformBaseline(total / np.count_nonzero(np.isfinite(truth.values)))
        panels, table, yardsticks = {}, [], {}
        for name, (label, policy, stages) in RUNS.items():
            result = outcomes[name].result
            images = {label: result.image}
            if name in DESPECKLED and result.pulses is not None:
                images[DESPECKLED[name]] = despeckle(result.image, result.pulses)
            for title, image in images.items():
                panels[title] = panel = Panel(title, image, even.score(image, truth))
                scored = panel.score, unobserved(result.summary)
                table.append(_row(title, policy, stages, *scored))
                if title != label:
                    yardsticks[title] = scored
        yardsticks[ORACLE] = oracle = self._oracle(even)
        table.append(_row(ORACLE, "oracle", 1, *oracle))
        say("drawing the figure and the report")
        shown, staged = [panels[title] for title in SHOWN], [outcomes[name] for name in STAGED]
        draw_figure(truth, shown, staged, self.heading, scratch / FIGURE)
        run_files = {each.result.summary.name: each.run_file for each in outcomes.values()}
        write_comparison(
            run_files, scratch / REPORT, truth, title=self.heading, yardsticks=yardsticks
        )
        figures = {
            "scene": self._source,
            "shape": list(truth.values.shape),
            "pulses": self._settings.pulses,
            "pulses_total": total,
            "seed": self._settings.seed,
            "targets_guessed": truth.guessed,
            "runs": [row for row in table if row["label"] not in DESPECKLED.values()],
            "despeckled": [row for row in table if row["label"] in DESPECKLED.values()],
        }
        guess = "\nNo target mask was given, so the brightest patches stand in for the targets."
        return figures, f"{_in_words(table)}\n\n{NOTE}{guess * truth.guessed}"

    def _oracle(self, even: UniformBaseline) -> tuple[Score, float]:
        """The oracle's score, and the share of cells that it leaves unobserved.

        It needs the true scene, which no controller may see, so it runs in this process.
        """
        truth, run = self._truth, replace(self._settings, policy="oracle")
        if not np.any(truth.values[truth.targets] > 0):
            return Score(math.nan, math.nan), 1.0
        study = SarStudy(
            scene=truth.values, template=None, targets=truth.targets, runs=(run,), seed=run.seed
        )
        loop = study.run_to_end(run, trial=0)
        return even.score(loop.image(), truth), loop.unobserved_fraction()


def _row(label: str, policy: str, stages: int, score: Score, missed: float) -> Figures:
    return {
        "label": label,
        "policy": policy,
        "stages": stages,
        "gain_db": score.gain_db,
        "background_db": score.background_db,
        "unobserved_fraction": missed,
    }


def _in_words(table: list[Figures]) -> str:
    rows = [("", "gain on targets", "on background", "unlit")]
    for words, run in zip(ROWS, table, strict=True):
        gains = (run["gain_db"], run["background_db"])
        gain, cost = ("n/a" if math.isnan(each) else decibels(each) for each in gains)
        rows.append((words, gain, cost, percent(run["unobserved_fraction"])))
    return in_columns(rows)

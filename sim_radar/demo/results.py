"""What the demo prints and writes."""

import math
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from dwellctl.imaging.score import Score
from dwellctl.report import write_comparison
from dwellctl.report.truth import Truth
from dwellctl.report.wording import decibels, percent, unobserved
from sim_radar.demo.figure import draw_figure
from sim_radar.demo.runs import ORACLE, RUNS, Outcome
from sim_radar.demo.search import runs as search

FIGURE, REPORT, FIGURES = "demo.png", "report.html", "demo.json"


def files(*, imaging: bool) -> tuple[str, ...]:
    """All that the imaging or the search demo writes."""
    runs = RUNS if imaging else search.RUNS
    return FIGURE, REPORT, FIGURES, *(f"{name}/run.sqlite" for name in runs)


def list_runs(outcomes: Mapping[str, Outcome], oracle: tuple[Score, float]) -> list[dict[str, Any]]:
    """Each run's figures, and the oracle's."""

    def figures(
        label: str, policy: str, stages: int, score: Score, missed: float
    ) -> dict[str, Any]:
        return {
            "label": label,
            "policy": policy,
            "stages": stages,
            "gain_db": score.gain_db,
            "background_db": score.background_db,
            "unobserved_fraction": missed,
        }

    runs = [
        figures(*RUNS[name], outcome.score, unobserved(outcome.summary))
        for name, outcome in outcomes.items()
    ]
    return [*runs, figures(ORACLE, "oracle", 1, *oracle)]


def format_table(runs: list[dict[str, Any]]) -> str:
    """The figures of `list_runs`, in columns."""
    rows = [("", "gain on targets", "change on background", "unobserved")]
    for run in runs:
        gain, cost = (
            "n/a" if math.isnan(run[key]) else decibels(run[key])
            for key in ("gain_db", "background_db")
        )
        rows.append((run["label"], gain, cost, percent(run["unobserved_fraction"])))
    return "\n".join("{:<24}{:>17}{:>23}{:>13}".format(*row) for row in rows)


def write_files(
    folder: Path,
    heading: str,
    truth: Truth,
    outcomes: Mapping[str, Outcome],
    oracle: tuple[Score, float],
) -> None:
    """Write the figure and the report in `folder`."""
    draw_figure(truth, outcomes, heading, folder / FIGURE)
    run_files = {outcome.summary.name: outcome.run_file for outcome in outcomes.values()}
    write_comparison(run_files, folder / REPORT, truth, title=heading, yardsticks={ORACLE: oracle})

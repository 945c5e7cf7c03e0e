"""Writes the report: shares its room among the runs' stages, and fills the page."""

import math
from collections.abc import Mapping
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import numpy as np

from dwell_api.errors import InputError
from dwellctl.files.write import write_bytes
from dwellctl.geometry.footprint import Footprint
from dwellctl.imaging.score import Score
from dwellctl.report.contents import contents
from dwellctl.report.html import VIEWER_SCRIPTS, Templates
from dwellctl.report.rasters import Allowance, Array, Layer, Packed
from dwellctl.report.recording import (
    FINAL_CELLS,
    FINAL_LEVELS,
    MAPS_BYTES,
    Recorder,
    Recording,
    grid_shape,
)
from dwellctl.report.truth import Truth
from dwellctl.report.watch import REPORT, WatchRecorder
from dwellctl.report.wording import title_of
from dwellctl.runs.file.run_file import RunFile

#: The whole page stays under this many bytes.
MAX_BYTES = 15_000_000
#: What is kept back for the page's code, and for the text of a run and of each of its stages.
_PAGE_BYTES, _RUN_BYTES, _STAGE_BYTES = 150_000, 400_000, 2_500
#: About what a last stage takes for each cell, and the share of that which its image takes.
_FINAL_CELL_BYTES, _REFERENCE_SHARE = 3.0, 0.7
#: The most that one value of an axis takes.
_AXIS_VALUE_BYTES = 25
MAX_RUNS = 12


def write_report(run_file: str | Path, path: str | Path, truth: Truth | None = None) -> None:
    """Replay a run, finished or not, and write its report to `path`, atomically."""
    with RunFile.open(run_file) as file:
        summary = file.summary()
        if summary.watch and truth is None:
            return _write_page(path, WatchRecorder(file, REPORT).contents(file, summary))
    return write_comparison({summary.policy: run_file}, path, truth, title=title_of(summary))


def write_comparison(
    run_files: Mapping[str, str | Path],
    path: str | Path,
    truth: Truth | None = None,
    *,
    title: str,
    yardsticks: Mapping[str, tuple[Score, float]] | None = None,
    columns: Mapping[str, Mapping[str, str]] | None = None,
) -> None:
    """Write one report of several runs on one grid. It opens on the last.

    Args:
        run_files: The runs, by their labels.
        path: Where to write, atomically.
        truth: The true scene, which adds the gains and the wipes against uniform and itself.
        title: The page's heading.
        yardsticks: Further lines for the table, each a score and a share of cells unobserved.
        columns: Further columns for it, by heading, each with its texts by label.
    """
    if len(run_files) > MAX_RUNS:
        raise InputError(f"{len(run_files)} runs are too many to compare: give at most {MAX_RUNS}")
    with ExitStack() as stack:
        opened = {label: stack.enter_context(RunFile.open(at)) for label, at in run_files.items()}
        allowance, final_weight = _allowance(list(opened.values()), truth)
        runs: dict[str, Recording] = {}
        # Block means are smoother than cells, so a fair wipe needs all final images shrunk alike.
        like = None
        for label, file in reversed(opened.items()):
            recorder = Recorder(file)
            recorder.advance(allowance)
            run = recorder.recording(
                allowance, final_weight, truth=truth, like=like, maps_room=MAPS_BYTES // len(opened)
            )
            del recorder
            like = like or (run.frames[-1]["image"] if run.frames else None)
            runs = {label: run} | runs
    last = list(runs.values())[-1]
    references = {}
    if truth and last.frames:
        references = _references(runs, truth, allowance, _REFERENCE_SHARE * final_weight)
    content = contents(runs, title, truth, references, yardsticks) | {"columns": columns or {}}
    _write_page(path, content)


def _write_page(path: str | Path, content: dict[str, Any]) -> None:
    page = Templates().page(
        "report.html", ["report.css"], [*VIEWER_SCRIPTS, "report.js"], **content
    )
    write_bytes(path, page.encode(errors="replace"))


def _allowance(opened: list[RunFile], truth: Truth | None) -> tuple[Allowance, float]:
    """The page's room for grids, and a last stage's claim on it where any other stage has 1."""
    summaries = [file.summary() for file in opened]
    grids = [Footprint(file.description()).geometry for file in opened]
    plans = [grid.in_plan(grid.shape) for grid in grids]
    for file, summary, plan in zip(opened, summaries, plans, strict=True):
        if summary.watch:
            raise InputError(f"{file.path} is a watch, not a run: give it alone, with no --scene")
        if (plan, summary.radar) != (plans[0], summaries[0].radar):
            raise InputError(
                f"{file.path} and {opened[0].path} differ in their grid or kind of sensor: "
                "compare runs of one scene"
            )
    stages = [len(summary.stages) for summary in summaries]
    text = _PAGE_BYTES + sum(_RUN_BYTES + _STAGE_BYTES * count for count in stages)
    axes = (axis for file in opened for axis in file.description().axes)
    text += _AXIS_VALUE_BYTES * sum(len(axis.values) for axis in axes)
    text += MAPS_BYTES * any(len(grid.shape) > 2 for grid in grids)
    room = max(MAX_BYTES - text, 1)
    references = 0 if not truth else 2 - any(each.policy == "uniform" for each in summaries)
    finals = len(stages) + _REFERENCE_SHARE * references
    earlier = sum(max(count - 1, 0) for count in stages)
    wanted = finals * _FINAL_CELL_BYTES * math.prod(plans[0]) / room
    share = min(wanted, 0.45 if finals == 1 else 0.7)
    final_weight = max(earlier * share / (1 - share) / finals, 1.4)
    return Allowance(room, earlier + finals * final_weight), final_weight


def _references(
    runs: Mapping[str, Recording], truth: Truth, allowance: Allowance, weight: float
) -> dict[str, dict[str, Packed]]:
    """Images to wipe against: the truth and, if no run was uniform, a simulated one."""
    last = list(runs.values())[-1]
    images: dict[str, Array] = {}
    if last.uniform and all(run.summary.policy != "uniform" for run in runs.values()):
        rng = np.random.default_rng(last.settings.seed)
        images["uniform (simulated)"] = last.uniform.simulate(truth.values, rng)
    images["the truth"] = truth.values
    return {
        label: allowance.pack(
            {"image": Layer(image.view, FINAL_LEVELS, peak=last.geometry.points)},
            grid_shape(image.shape),
            weight=weight,
            most_cells=FINAL_CELLS,
            like=last.frames[-1]["image"],
        )
        for label, image in images.items()
    }

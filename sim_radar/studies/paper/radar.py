"""The paper's figures for the radar: reconstructions, and profiles through the targets."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import product
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from scipy.ndimage import uniform_filter
from scipy.stats import mode

from dwell_api.model import Floats, Mask
from dwellctl.files.preview import choose_stretch
from dwellctl.imaging.score import ratio_db
from dwellctl.settings import Settings
from sim_radar.studies.paper.request import Experiment, Request, Row
from sim_radar.studies.sar import SarStudy

_SIDE = 120
#: Slices of rows and columns, or the rows and columns of single cells.
Window = tuple[Any, Any]
_RUNS = {
    "uniform": ("uniform", 1),
    "ds, 5 stages": ("ds", 5),
    "olfc, 2 stages": ("olfc", 2),
    "olfc, 5 stages": ("olfc", 5),
}


@dataclass(frozen=True)
class _Crops:
    """A study whose result is a window of each run's image."""

    study: SarStudy
    window: Window

    @property
    def trials_a_job(self) -> int:
        return self.study.trials_a_job

    def run_trials(self, first: int, stop: int) -> Floats:
        """(trials, runs, rows, columns)."""
        study, window = self.study, self.window
        return np.array(
            [
                [study.run_to_end(run, n).image()[window] for run in study.runs]
                for n in range(first, stop)
            ]
        )


def _crops(request: Request, names: list[str], pulses: float, window: Window) -> _Crops:
    runs = [Settings(policy=_RUNS[name][0], stages=_RUNS[name][1], pulses=pulses) for name in names]
    return _Crops(replace(request.scene, runs=tuple(runs)), window)


def _busiest_window(targets: Mask) -> Window:
    """The square that holds the most target cells, centred on them."""
    counts = uniform_filter(targets.astype(float), _SIDE - 20, mode="constant")
    best = np.argwhere(counts >= counts.max() - 1e-12)
    near = best[(np.abs(best - best[0]) < _SIDE).all(axis=1)].mean(axis=0)
    top, left = (near.astype(int) - _SIDE // 2).clip(
        0, np.maximum(np.subtract(targets.shape, _SIDE), 0)
    )
    rows, columns = targets.shape
    return slice(top, min(top + _SIDE, rows)), slice(left, min(left + _SIDE, columns))


def reconstructions(request: Request) -> Experiment:
    """Figure 7: a window of the scene, imaged with 3 pulses a cell."""
    names, window = (
        ["uniform", "ds, 5 stages", "olfc, 5 stages"],
        _busiest_window(request.scene.targets),
    )
    truth = request.scene.scene[window]

    def tabulate(results: Mapping[str, Floats]) -> list[Row]:
        images = dict(zip(["truth", *names], [truth, *results["images"][0]], strict=True))
        return [
            {"row": window[0].start + row, "column": window[1].start + column}
            | {name: float(image[row, column]) for name, image in images.items()}
            for row, column in np.ndindex(truth.shape)
        ]

    return Experiment(
        studies={"images": (_crops(request, names, 3, window), 1)},
        tabulate=tabulate,
        draw=partial(_draw_images, names=["truth", *names], shape=truth.shape),
    )


def _draw_images(rows: Sequence[Row], names: list[str], shape: tuple[int, ...]) -> Figure:
    images = [np.array([row[name] for row in rows], float).reshape(shape) for name in names]
    stretch = choose_stretch(images[0])
    figure = Figure(figsize=(8.5, 9), layout="constrained")
    figure.suptitle("A window of the scene, from 3 pulses a cell")
    for axes, name, image in zip(figure.subplots(2, 2).flat, names, images, strict=True):
        axes.imshow(stretch(image), cmap="gray", vmin=0, vmax=1, interpolation="nearest")
        axes.set(title=name, xticks=[], yticks=[])
    return figure


def _busiest_line(targets: Mask) -> tuple[Window, int]:
    """The straight line that crosses the most target cells, and the axis that it runs along."""
    cells = np.array(np.nonzero(targets))

    def offsets(axis: int, slope: float) -> Any:
        return cells[1 - axis] - np.round(slope * cells[axis]).astype(int)

    lines = product((1, 0), sorted(np.linspace(-1, 1, 401), key=abs))
    axis, slope = max(lines, key=lambda line: mode(offsets(*line)).count)
    offset = mode(offsets(axis, slope)).mode
    marked = cells[axis, offsets(axis, slope) == offset]
    along = np.arange(max(marked.min() - 20, 0), min(marked.max() + 21, targets.shape[axis]))
    across = offset + np.round(slope * along).astype(int)
    inside = (across >= 0) & (across < targets.shape[1 - axis])
    places = tuple(along[inside].tolist()), tuple(across[inside].tolist())
    return (places[axis], places[1 - axis]), axis


def profiles(request: Request) -> Experiment:
    """Figure 8: the mean and deviation along a line of targets."""
    scene, targets = request.scene.scene, request.scene.targets
    window, axis = _busiest_line(targets)
    trials = max(request.trials(100, 20), 2)

    def tabulate(results: Mapping[str, Floats]) -> list[Row]:
        values = results["profiles"].reshape(trials, len(_RUNS), -1).astype(float)
        mean, deviation = values.mean(axis=0), values.std(axis=0, ddof=1)
        return [
            {
                "run": name,
                "row": window[0][cell],
                "column": window[1][cell],
                "on_target": int(on_target),
                "truth": float(truth),
                "mean": mean[run, cell],
                "deviation": deviation[run, cell],
            }
            for run, name in enumerate(_RUNS)
            for cell, (truth, on_target) in enumerate(
                zip(scene[window].flat, targets[window].flat, strict=True)
            )
        ]

    first, *_, last = zip(*window, strict=True)
    title = f"From cell {first} to {last}, with 2 pulses a cell ({trials} trials)"
    return Experiment(
        studies={"profiles": (_crops(request, [*_RUNS], 2, window), trials)},
        tabulate=tabulate,
        draw=partial(_draw_profiles, title=title, along="column" if axis else "row"),
    )


def _draw_profiles(rows: Sequence[Row], title: str, along: str) -> Figure:
    figure = Figure(figsize=(11, 7.5), layout="constrained")
    figure.suptitle(title)
    panels = figure.subplots(2, 2, sharex=True, sharey=True)
    for axes, name in zip(panels.flat, _RUNS, strict=True):
        fields = (along, "on_target", "truth", "mean", "deviation")
        place, on_target, truth, mean, deviation = np.array(
            [[row[field] for row in rows if row["run"] == name] for field in fields], float
        )
        variance = float(np.nansum(on_target * deviation**2))
        gain_db = ratio_db(float(np.nansum(on_target * truth**2)) / 2, variance)
        band = "mean, plus or minus one deviation"
        axes.fill_between(place, mean - deviation, mean + deviation, color="#56B4E9", label=band)
        axes.plot(place, truth, color="black", linewidth=0.7, label="truth")
        axes.set(title=f"{name}: gain in variance on targets {gain_db:z.1f} dB", xlabel=along)
        axes.set(ylabel="return")
        axes.label_outer()
    figure.legend(
        *panels[0, 0].get_legend_handles_labels(),
        loc="outside lower center",
        ncols=2,
        frameon=False,
    )
    return figure

"""A run file replayed into what the page shows of it."""

import logging
from dataclasses import dataclass, replace
from functools import cache
from typing import Any

import numpy as np

from dwell_api.errors import InputError
from dwell_api.model import Allocation, Axis, Description, Priors, Returns
from dwellctl.detectors.detection import Detection
from dwellctl.imaging.despeckle import despeckle
from dwellctl.imaging.score import Score
from dwellctl.report.clutter import shaded
from dwellctl.report.geometry import Geometry, geometry_of
from dwellctl.report.plan import doppler_maps, plan_axes, to_plan
from dwellctl.report.rasters import Allowance, Array, Layer, Packed, busiest_tiles, tiles_under
from dwellctl.report.truth import Truth, UniformBaseline
from dwellctl.runs.file.run_file import RunFile
from dwellctl.runs.replay import Replay
from dwellctl.runs.result import replayed
from dwellctl.runs.session import with_loop_figures
from dwellctl.runs.summary import Summary
from dwellctl.settings import Settings

#: The most cells in a picture of the last stage, and of an earlier one.
FINAL_CELLS, EARLIER_CELLS = 2048**2, 800**2
FINAL_LEVELS = 2047
MAPS_BYTES = 5_000_000
_SAMPLE_CELLS = 200_000


@dataclass(frozen=True, kw_only=True, eq=False)
class Recording:
    """One run, with its grids packed. Amounts are pulses for a radar, else effort.

    Attributes:
        summary: The run's state and figures.
        description: Its sensor.
        geometry: The kind of that sensor.
        settings: Its settings.
        shape: The rows and columns of its pictures, which show the peak over any further axes.
        axes: What the sensor declares of those.
        maps: With a velocity axis, its beams' range-Doppler maps.
        frames: For each stage, its layers by name.
        lit: For each stage, the share of the cells that it lit.
        sample: Some of the final image's values, to choose a scale by.
        detections: The targets found; None if the run can't give them.
        priors: The Gaussian model that the policy used, if any.
        uniform: The uniform run of the same budget, if one can be stated.
        score: The score against it, given the truth.
    """

    summary: Summary
    description: Description
    geometry: Geometry
    settings: Settings
    shape: tuple[int, int]
    axes: tuple[Axis, ...]
    maps: dict[str, Any] | None
    frames: list[dict[str, Packed]]
    lit: list[float]
    sample: Array
    detections: list[Detection] | None
    priors: Priors | None
    uniform: UniformBaseline | None
    score: Score | None


class Recorder:
    """Replays a run file once, however often it is asked for the run so far."""

    def __init__(self, file: RunFile) -> None:
        self._file, self._replay = file, Replay(file)
        self._loop = self._replay.loop
        self._geometry = geometry_of(self._loop)
        self._grid = grid = self._loop.footprint.geometry
        self._shape = grid_shape(tuple(grid.shape[axis] for axis in grid.plan_axes))
        self._earlier: list[dict[str, Packed]] = []
        self._lit: list[float] = []
        self._spent: Array | None = None

    def advance(self, allowance: Allowance) -> None:
        """Apply the stages that are new, and pack each but the last, with a weight of 1."""
        replay = self._replay
        replay.refresh()
        stages = iter(replay)
        while len(self._lit) < len(replay.summary.stages):
            if self._spent is not None:
                self._earlier.append(
                    allowance.pack(self._layers(), self._shape, weight=1, most_cells=EARLIER_CELLS)
                )
                self._spent = None
            next(stages)
            assert replay.allocation is not None
            self._spent = _narrowed(to_plan(_spent(replay.allocation, replay.returns), self._grid))
            replay.allocation = replay.returns = None
            self._lit.append(int(np.count_nonzero(self._spent)) / self._cells_with_data())

    def recording(
        self,
        allowance: Allowance,
        weight: float,
        *,
        truth: Truth | None = None,
        like: Packed | None = None,
        active: Summary | None = None,
        maps_room: int = MAPS_BYTES,
    ) -> Recording:
        """The run as far as `advance` took it.

        Args:
            allowance: The room for the last stage.
            weight: That stage's claim on it.
            truth: The true scene, which adds the score.
            like: A grid whose resolution the last stage should have.
            active: The summary of a run that is still going, which a copy of its file can't tell.
            maps_room: The characters that its range-Doppler maps may take.
        """
        loop, shape, summary = self._loop, self._shape, self._replay.summary
        if truth and truth.values.shape != shape:
            raise InputError(
                f"the true scene is {truth.values.shape[0]} x {truth.values.shape[1]} but the "
                f"run's grid is {shape[0]} x {shape[1]}: give the scene, and any --crop, that the "
                "sensor had"
            )
        frames, detections = list(self._earlier), None
        if self._geometry.lists(loop):
            detections = loop.detections() if self._lit else []
        if self._lit:
            layers = self._layers()
            layers["image"] = replace(layers["image"], levels=FINAL_LEVELS)
            if self._geometry.speckled:
                layers["despeckled"] = Layer(
                    lambda: np.atleast_2d(despeckle(loop.image(), loop.pulses()))
                )
            tiles = _tiles(self._total(), detections or [])
            frames.append(
                allowance.pack(
                    layers, shape, weight=weight, most_cells=FINAL_CELLS, tiles=tiles, like=like
                )
            )
        if active:
            summary = replace(active, stages=summary.stages)
        if summary.state.active:
            summary = with_loop_figures(summary, loop, pending=False)
        else:
            summary = replayed(self._replay, self._file)[1]
        image, uniform, axes = loop.image(), self._uniform(summary), loop.description.axes
        maps = doppler_maps(image, self._grid, axes, detections or [], maps_room)
        if image.ndim > 2:
            image = shaded(image, loop.echoes, self._grid)[0]
        image = np.atleast_2d(image)
        if truth and uniform and summary.radar:
            for doubt in truth.doubts(image, self._total()):
                logging.getLogger(__name__).warning("warning: %s", doubt)
                summary = replace(summary, warnings=(doubt, *summary.warnings))
        return Recording(
            summary=summary,
            description=loop.description,
            geometry=self._geometry,
            settings=loop.settings,
            shape=shape,
            axes=plan_axes(axes, self._grid),
            maps=maps,
            frames=frames,
            lit=list(self._lit),
            sample=sample(image),
            detections=detections,
            priors=loop.priors and replace(loop.priors, sparsity=loop.problem.sparsity),
            uniform=uniform,
            score=uniform.score(image, truth) if truth and uniform else None,
        )

    def _layers(self) -> dict[str, Layer]:
        loop, peak = self._loop, self._geometry.points

        def probability() -> Array | None:
            grid = loop.probability()
            return None if grid is None else to_plan(grid, self._grid)

        def filled() -> Array:
            unobserved = self._total() == 0
            if loop.description.no_data is not None:
                unobserved[self._no_data()] = False
            return unobserved

        scan = cache(lambda: shaded(loop.image(), loop.echoes, self._grid))
        shading = {
            "clutter": Layer(lambda: scan()[1], levels=17, even=True),
            "image": Layer(lambda: scan()[0], peak=True),
        }
        return {
            "image": Layer(lambda: to_plan(loop.image(), self._grid), peak=peak),
            "pulses": Layer(lambda: self._spent, levels=127, peak=peak),
            "total": Layer(self._total, levels=127, peak=peak),
            "filled": Layer(filled, levels=17, even=True),
            "probability": Layer(probability, levels=201, peak=True, even=True),
        } | (shading if self._geometry.searches else {})

    def _total(self) -> Array:
        return to_plan(self._geometry.total(self._loop), self._grid)

    def _no_data(self) -> Array:
        return to_plan(np.asarray(self._loop.description.no_data), self._grid, np.all)

    def _cells_with_data(self) -> int:
        no_data = self._loop.description.no_data
        missing = 0 if no_data is None else int(np.count_nonzero(self._no_data()))
        return max(self._shape[0] * self._shape[1] - missing, 1)

    def _uniform(self, summary: Summary) -> UniformBaseline | None:
        recorded = summary.pulses_total - summary.pulses_lost
        if recorded <= 0:
            return None
        # One pulse of a wide beam lands on many cells, and a uniform run would not lose a stage.
        on_cells = float(self._total().sum(dtype=np.float64))
        amount = on_cells * summary.pulses_total / recorded / self._cells_with_data()
        return self._geometry.uniform(self._loop, amount)


def grid_shape(shape: tuple[int, ...]) -> tuple[int, int]:
    """Rows and columns; a line is one row."""
    return (1, shape[0]) if len(shape) == 1 else (shape[0], shape[1])


def sample(grid: Array) -> Array:
    """Finite values from all over `grid`."""
    values = grid.ravel()[:: grid.size // _SAMPLE_CELLS | 1]
    return values[np.isfinite(values)].astype(np.float64)


def _tiles(total: Array, detections: list[Detection]) -> list[tuple[int, int]]:
    """The tiles worth showing in full: those of the detections, in order, then the busiest."""
    if total.shape[0] == 1:
        return []
    boxes = ((found.top, found.left, found.rows, found.columns) for found in detections)
    under = [tile for box in boxes for tile in tiles_under(*box)]
    return list(dict.fromkeys([*under, *busiest_tiles(total)]))


def _narrowed(grid: Array) -> Array:
    return grid.astype(np.min_scalar_type(grid.max())) if grid.dtype.kind == "u" else grid


def _spent(allocation: Allocation, returns: Returns | None) -> Array:
    """What a stage put on each cell; for a lost stage, what it was asked to."""
    fired = returns or Returns()
    grids: list[Array | None] = [fired.pulses, fired.effort, allocation.pulses, allocation.effort]
    return np.atleast_2d(next(grid for grid in grids if grid is not None))

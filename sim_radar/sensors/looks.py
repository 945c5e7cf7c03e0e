"""A recorded stack of single-pulse returns, served as a radar."""

import dataclasses
import logging
import os
from collections import OrderedDict
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from dwell_api.errors import InputError
from dwell_api.model import (
    Allocation,
    Axis,
    Counts,
    Description,
    Floats,
    Georeference,
    Kind,
    Limits,
)
from dwell_api.rules import burst_of, counts_looks
from dwellctl.files.write import write_npy
from dwellctl.recording.plan import PART
from dwellctl.recording.sensor_file import read_description, sensor_file
from sim_radar.sensors.radar import BOTH_KINDS, Radar
from sim_radar.sensors.trains import measure_trains

REMEMBERED_RUNS = 64

log = logging.getLogger(__name__)


class LooksRadar(Radar):
    """Answers a cell's nth pulse of a run with that cell's nth look, so each look is used once."""

    def __init__(
        self,
        looks: Floats,
        template: Floats | None = None,
        *,
        seed: int = 0,
        limits: Limits | None = None,
        kinds: tuple[Kind, ...] = BOTH_KINDS,
        fire_fraction: float = 1.0,
        real_time: bool = False,
        georeference: Georeference | None = None,
        axes: tuple[Axis, ...] = (),
        name: str = "sim-radar",
        tally: str | Path | None = None,
        pulses_per_look: int = 1,
    ) -> None:
        """`looks` is looks x rows x columns. A cell with NaN in any look has no data."""
        count, *shape = looks.shape
        self._looks = looks.reshape(count, -1)
        lowest = looks.min(axis=0)
        no_data, limits = np.isnan(lowest), limits or Limits()
        if no_data.all():
            raise InputError("no cell has data in every look: give another stack")
        most, depth = limits.cell_pulses_per_run, count * pulses_per_look
        description = Description(
            shape=tuple(shape),
            kinds=kinds,
            signed=bool(np.any(lowest < 0)),
            name=name,
            limits=dataclasses.replace(limits, cell_pulses_per_run=min(depth, most or depth)),
            template=template,
            no_data=no_data if no_data.any() else None,
            georeference=georeference,
            axes=axes,
            pulses_per_look=pulses_per_look,
        )
        super().__init__(
            description, seed=seed, fire_fraction=fire_fraction, real_time=real_time, tally=tally
        )
        # For each recent run: the stack in the order that it is read, and each cell's looks used.
        self._runs: OrderedDict[str, tuple[Floats, Counts]] = OrderedDict()

    def measure(
        self,
        allocation: Allocation,
        cells: NDArray[np.intp],
        pulses: Counts,
        rng: np.random.Generator,
    ) -> Floats:
        looks, used = self._progress(allocation)
        first, pulses = used[cells].astype(np.intp), pulses // self.description.pulses_per_look
        if np.any(first + pulses > len(looks)):
            raise InputError(f"a cell has used all its {len(looks)} looks: record a deeper stack")
        used[cells] = first + pulses
        top = self.description.limits.saturation or np.inf

        def trains(count: int, alike: NDArray[np.intp]) -> Floats:
            return np.minimum(looks[first[alike] + np.arange(count)[:, None], cells[alike]], top)

        return measure_trains(pulses, trains, np.arange(cells.size))

    def _progress(self, allocation: Allocation) -> tuple[Floats, Counts]:
        run, (count, cells) = allocation.run_id.partition(PART)[0], self._looks.shape
        if run not in self._runs:
            # A run that is met midway began before a restart, on the first looks. The controller
            # keeps each cell within the stack's depth, so reading from the far end repeats none.
            midway = allocation.stage > 1
            if midway:
                log.warning("run %r began before a restart: serving the last looks first", run)
            looks = self._looks[::-1] if midway else self._looks
            self._runs[run] = looks, np.zeros(cells, np.min_scalar_type(count))
        self._runs.move_to_end(run)
        if len(self._runs) > REMEMBERED_RUNS:
            self._runs.popitem(last=False)
        return self._runs[run]


def recorded_cube(stack: Path) -> tuple[Floats, Description] | None:
    """The looks and the description of a recording, if it has Doppler or elevation."""
    if not (
        (path := sensor_file(stack)).is_file() and counts_looks(kept := read_description(path))
    ):
        return None
    try:
        looks = np.load(stack, mmap_mode="r")
        looks = looks.reshape(len(looks), *kept.shape)
    except (ValueError, EOFError, TypeError):
        raise InputError(
            f"{stack} is not the stack that {path} describes: record it again"
        ) from None
    return looks, dataclasses.replace(kept, pulses_per_look=burst_of(kept))


def recorded_sensor(stack: Path, shape: tuple[int, ...]) -> Description:
    """What `dwellctl record` kept of a stack's sensor, with a look as its pulse; else a blank."""
    if not (path := sensor_file(stack)).is_file():
        return Description(shape=shape, name="sim-radar")
    kept = read_description(path)
    if (1, *kept.shape)[-2:] != shape:
        raise InputError(
            f"{path} describes a grid of {kept.shape}, and the stack's is {shape}: serve the stack "
            "whole, or remove that file"
        )
    limits, burst = kept.limits, kept.limits.burst or 1
    caps = ("cell_pulses_per_stage", "cell_pulses_per_run", "pulses_per_stage")
    limits = dataclasses.replace(
        limits,
        burst=None,
        forbidden=None if limits.forbidden is None else limits.forbidden.reshape(shape),
        pulse_rate_hz=limits.pulse_rate_hz and limits.pulse_rate_hz / burst,
        **{name: cap // burst for name in caps if (cap := getattr(limits, name))},
    )
    row = (Axis("row", "", [0]),) * (len(kept.axes) == 1)  # A stack has a line as one row.
    return dataclasses.replace(kept, limits=limits, axes=(*row, *kept.axes))


def record_looks(path: str | os.PathLike[str], scene: Floats, looks: int, seed: int = 0) -> None:
    """Write an NPY stack of Swerling II returns from a 2-D scene, for `sim-radar serve --looks`."""
    if np.ndim(scene) != 2 or looks < 1:
        raise InputError("a stack needs a 2-D scene and at least one look")
    stack = np.random.default_rng(seed).standard_exponential((looks, *np.shape(scene)), np.float32)
    stack *= scene
    write_npy(Path(path), stack)

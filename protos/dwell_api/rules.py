"""What makes a description sound, and what keeps an allocation within a sensor's limits."""

import dataclasses
import math
from numbers import Integral, Real
from typing import Any

import numpy as np
from numpy.typing import NDArray

from dwell_api.errors import InputError
from dwell_api.model import (
    MAX_AXES,
    MAX_AXIS_VALUES,
    MAX_CELLS,
    MAX_PULSES_PER_CELL,
    NUMBER_LIMITS,
    Allocation,
    Axis,
    Counts,
    Description,
    Mask,
    Site,
)


def check_description(description: Description) -> None:
    """Raise InputError for a description that no controller could use."""
    shape, kinds = tuple(description.shape), description.kinds
    if not (0 < len(shape) <= MAX_AXES and all(map(_is_count, shape))) or (
        math.prod(shape) > MAX_CELLS
    ):
        raise InputError(
            f"the grid's shape is {shape}: give (rows, columns), (cells,) or up to {MAX_AXES} "
            f"axes, with 1 to {MAX_CELLS} cells"
        )
    if not kinds or not set(kinds) <= {"dwell", "pulses"}:
        raise InputError(f"kinds is {kinds!r}: give ('pulses',), ('dwell',) or both")
    if not description.radar and "pulses" in kinds:
        raise InputError("a sensor that is no radar fires no pulses: give kinds=('dwell',)")
    _check_axes(description)
    _check_looks(description)
    _check_limits(description)
    if not isinstance(description.site, Site | None):
        raise InputError("the site is no dwell_api.Site: give Site(latitude_deg=, longitude_deg=)")
    lobes = description.sidelobe_db
    if lobes is not None and not (isinstance(lobes, Real) and 0 < abs(float(lobes)) < 300):
        raise InputError(f"sidelobe_db is {lobes!r}: give the decibels under the peak, such as 13")
    if description.template is not None:
        template = np.asarray(description.template)
        sound = template.ndim == 2 and np.all(np.isfinite(template)) and np.all(template >= 0)
        if not sound or not template.any():
            raise InputError("the template must be 2-D, finite, non-negative and not all zero")
    keys = description.georeference.geo_keys if description.georeference else ()
    if not all(isinstance(key, Integral) and 0 <= key < 2**16 for key in keys):
        raise InputError("a GeoTIFF key is not from 0 to 65535: give the tag's 16-bit values")
    if priors := description.priors:
        finite = math.isfinite(priors.mean + priors.background)
        spreads = 0 < priors.variance < math.inf and 0 < priors.noise_variance < math.inf
        if not (finite and spreads and (priors.sparsity is None or 0 < priors.sparsity < 1)):
            raise InputError(
                f"{priors} can't be used: give finite numbers, both variances above 0, "
                "and a sparsity between 0 and 1"
            )


def counts_looks(description: Description) -> bool:
    """Whether a sensor has over two axes or over one pulse a look, which 0.2.0 would misread."""
    return len(description.shape) > 2 or description.pulses_per_look > 1


def burst_of(description: Description) -> int:
    """The fewest pulses that are both whole bursts and whole looks. Every count is a multiple."""
    return math.lcm(description.limits.burst or 1, description.pulses_per_look)


def _check_looks(description: Description) -> None:
    look = description.pulses_per_look
    if not (_is_count(look) and look <= MAX_PULSES_PER_CELL):
        raise InputError(f"pulses_per_look is {look!r}: give a whole number from 1")
    imaging = description.template is not None or description.priors or "dwell" in description.kinds
    if counts_looks(description) and imaging:
        raise InputError(
            "a sensor with more than two axes, or more than one pulse a look, is sent whole "
            "pulses: leave out kinds, the template and the priors"
        )


def _check_limits(description: Description) -> None:
    limits, shape = description.limits, tuple(description.shape)
    for name, limit in NUMBER_LIMITS.items():
        if (value := getattr(limits, name)) is None:
            continue
        if limit["kind"] is int and not _is_count(value):
            raise InputError(f"{name} is {value!r}: give a whole number from 1, or no limit")
        if not (isinstance(value, Real) and 0 < float(value) < math.inf):
            raise InputError(f"the {limit['label']} is {value}: give a number above 0, or no limit")
    burst = burst_of(description)
    for name in ("cell_pulses_per_stage", "cell_pulses_per_run", "pulses_per_stage"):
        if burst > min(getattr(limits, name) or math.inf, MAX_PULSES_PER_CELL):
            raise InputError(f"a burst of {burst} passes {name}: allow at least one burst")
    if limits.beam_move_s is not None and limits.pulse_rate_hz is None:
        raise InputError("the time to move the beam is weighed against pulses: give the pulse rate")
    sound = all(_is_count(n) and n <= MAX_CELLS for n in limits.beam)
    if len(limits.beam) != max(len(shape), 2) or not sound:
        raise InputError(f"the beam is {limits.beam}: give its rows and columns, each at least 1")
    for name, mask in (("forbidden", limits.forbidden), ("no_data", description.no_data)):
        if mask is not None and (np.shape(mask) != shape or np.asarray(mask).dtype != np.bool_):
            raise InputError(
                f"{name} has shape {np.shape(mask)} and type {np.asarray(mask).dtype}: "
                f"give booleans of the grid's shape, {shape}"
            )


def _check_axes(description: Description) -> None:
    axes, shape = description.axes, tuple(description.shape)
    if not isinstance(axes, tuple | list) or not all(isinstance(axis, Axis) for axis in axes):
        raise InputError("the axes must be a tuple with one Axis for each dimension of the grid")
    sizes = tuple(len(axis.values) for axis in axes)
    if axes and sizes != shape:
        raise InputError(f"the axes have {sizes} values: give one a row and a column, {shape}")
    kinds = [axis.kind for axis in axes if axis.kind]
    if len(shape) > 2 and ("range" not in kinds or len(set(kinds)) < len(kinds)):
        raise InputError(
            f"the grid has {len(shape)} axes, of the kinds {kinds}: give an Axis for each, with "
            "one of the kind 'range' and no kind twice"
        )
    if sum(sizes) > MAX_AXIS_VALUES:
        raise InputError(f"the axes have over {MAX_AXIS_VALUES} values: leave them out")
    for axis in axes:
        texts = all(isinstance(text, str) and len(text) <= 80 for text in (axis.name, axis.unit))
        if not (texts and axis.name):
            raise InputError("an axis needs a name and a unit: give texts of up to 80 characters")
        if not np.isfinite(axis.values).all():
            raise InputError(f"the axis {axis.name!r} has a value that is not finite: mend it")


def _is_count(value: object) -> bool:
    return isinstance(value, Integral) and 1 <= int(value) < 2**63


def block_peaks(grid: Counts | Mask, beam: tuple[int, ...]) -> Counts:
    """The largest value in each of the beam's blocks. A line counts as one row."""
    peaks = np.atleast_2d(grid)
    for axis, side in enumerate(beam):
        if side > 1 and side >= peaks.shape[axis]:  # A search radar's case, and far quicker.
            first = peaks[(*[slice(None)] * axis, slice(1))]
            peaks = peaks.max(axis, keepdims=True) if peaks.strides[axis] else first
        elif side > 1:
            peaks = np.maximum.reduceat(peaks, np.arange(0, peaks.shape[axis], side), axis)
    return peaks  # type: ignore[return-value]


def expand_blocks(
    blocks: NDArray[Any], beam: tuple[int, ...], shape: tuple[int, ...]
) -> NDArray[Any]:
    """The grid in which every cell has its block's value. Of over two axes, it is only a view."""
    if len(shape) > 2:
        return np.broadcast_to(np.array(blocks), shape)
    cells = (1, *shape)[-2:]
    for axis in (1, 0):
        if beam[axis] > 1:
            blocks = blocks.take(np.arange(cells[axis]) // beam[axis], axis)
    return blocks.reshape(shape)


def fill_blocks(blocks: Counts, description: Description) -> Counts:
    """The grid in which every cell with data has its block's value. Of over two axes, all have."""
    grid = expand_blocks(blocks, description.limits.beam, description.shape)
    return grid if description.no_data is None or grid.ndim > 2 else grid * ~description.no_data


def unrepeated(grid: NDArray[Any]) -> NDArray[Any]:
    """What a view from `expand_blocks` repeats, as it travels and is stored; else the grid."""
    return grid[tuple(slice(None if step or grid.ndim <= 2 else 1) for step in grid.strides)]


def count_pulses(pulses: Counts, beam: tuple[int, ...]) -> int:
    """How many pulses a grid of counts takes to fire: one pulse lights a whole block."""
    return int(block_peaks(pulses, beam).sum(dtype=np.uint64))


def stage_seconds(description: Description, allocation: Allocation) -> float | None:
    """How long a stage takes to fire, beam moves included; None without a pulse rate.

    Under dwell the sensor picks the blocks, so this allows for as many as it could light.
    """
    limits = description.limits
    if limits.pulse_rate_hz is None:
        return None
    seconds = allocation.total / limits.pulse_rate_hz
    if limits.beam_move_s is not None:
        most = allocation.ceiling if allocation.pulses is None else allocation.pulses
        lit = block_peaks(np.ones(description.shape, bool) if most is None else most, limits.beam)
        seconds += limits.beam_move_s * min(int(np.count_nonzero(lit)), allocation.total)
    return seconds


def check_allocation(description: Description, allocation: Allocation) -> None:
    """Raise InputError if one stage's orders are of the wrong kind or break a limit."""
    if allocation.kind not in description.kinds:
        raise InputError(f"this sensor takes no {allocation.kind}: send {description.kinds[0]}")
    most = description.limits.pulses_per_stage
    if most is not None and allocation.total > most:
        raise InputError(f"the stage has {allocation.total:.0f} pulses: send at most {most}")
    if description.radar and allocation.total % 1:
        raise InputError(f"the stage's total is {allocation.total}: give whole pulses")
    if allocation.pulses is not None:
        check_pulses(description, allocation.pulses, allocation.total)
    elif (effort := allocation.effort) is not None:
        if not 0 <= effort.min() <= effort.max() < math.inf:
            raise InputError("some effort is negative or not finite: send finite numbers from 0")
        forbidden = description.limits.forbidden
        if not description.radar and forbidden is not None and effort[forbidden].any():
            raise InputError("effort falls on a forbidden cell: send none there")


def check_pulses(description: Description, pulses: Counts, total: float) -> None:
    """Raise InputError if a stage's pulses pass its total, or break a limit on one stage."""
    limits = description.limits
    blocks = block_peaks(pulses, limits.beam)
    most = min(limits.cell_pulses_per_stage or MAX_PULSES_PER_CELL, MAX_PULSES_PER_CELL)
    if (peak := int(blocks.max())) > most:
        raise InputError(f"a cell has {peak} pulses in one stage: send at most {most}")
    if (count := int(blocks.sum(dtype=np.uint64))) > total:
        raise InputError(f"the cells have {count} pulses, over the stage's total of {total:.0f}")
    if (burst := burst_of(description)) > 1 and np.any(blocks % burst):
        raise InputError(
            f"this radar fires bursts of {burst}: send multiples of that, which a "
            "controller does from dwellctl 0.2.0"
        )
    if limits.forbidden is not None and blocks[block_peaks(limits.forbidden, limits.beam)].any():
        raise InputError("a pulse falls on a forbidden cell: send none there")
    if unrepeated(pulses).size > blocks.size:
        uneven = pulses != fill_blocks(blocks, description)
        if np.any(uneven if description.no_data is None else uneven & ~description.no_data):
            block = " x ".join(map(str, limits.beam))
            raise InputError(
                f"the beam lights {block} cells at once: give a block's cells one count"
            )


def within_cell_limits(
    description: Description, allocation: Allocation, earlier: Counts | None
) -> Allocation:
    """Hold a stage to each cell's limits, given the pulses that the run's `earlier` stages fired.

    Pulses or a floor that pass them raise InputError. A dwell stage's ceiling is lowered to them.
    """
    limits, room = description.limits, np.asarray(MAX_PULSES_PER_CELL)
    if limits.cell_pulses_per_run is not None:
        left = limits.cell_pulses_per_run - (0 if earlier is None else earlier)
        room = np.clip(left, 0, MAX_PULSES_PER_CELL)
    elif allocation.pulses is not None:
        return allocation
    room = np.minimum(room, limits.cell_pulses_per_stage or MAX_PULSES_PER_CELL)
    least = allocation.floor if allocation.pulses is None else allocation.pulses
    if least is not None and np.any(least > room):
        raise InputError("a cell would pass its limit for the stage or the run: send fewer there")
    if allocation.pulses is not None or not description.radar:
        return allocation
    ceiling = MAX_PULSES_PER_CELL if allocation.ceiling is None else allocation.ceiling
    if not np.any((ceiling > room) & (room < allocation.total)):
        return allocation
    lowered = np.broadcast_to(np.minimum(ceiling, room), description.shape)
    return dataclasses.replace(allocation, ceiling=lowered.astype(np.uint32))

"""The one account of a grid: which cells a pulse lights, which axes wrap, and where a cell lies."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from dwell_api.model import Axis
from dwellctl.geometry.scale import Scale

#: A block this many cells long, and this many times as long as wide, is a window of range bins.
_LEAST_RANGE_BINS, _LEAST_ELONGATION = 32, 8


class Geometry:
    """A grid with any number of axes.

    Args:
        shape: The cells along each axis.
        beam: The block that one pulse lights, in cells along each axis.
        axes: What the sensor declares of the last so many axes.
        coherent: Whether a look is several pulses.

    Attributes:
        block_shape: The beam's positions along each axis.
        wraps: For each axis, whether its values close a circle. Without axes, none does.
        searches: Whether one pulse lights a line of range bins, as a search radar's does.
        range_axis: The axis of that line; else the one declared as range; else the first that is
            longer than a cell.
        doppler_axis: The velocity axis, if a coherent look or a beam of a grid of over two axes
            lights all of it. It wraps.
        still_cell: The cell of that axis at zero velocity, if it has one.
        plan_axes: The two axes that a target's row and column count along. Of more than two, they
            are range and azimuth.
    """

    def __init__(
        self,
        shape: Sequence[int],
        beam: Sequence[int],
        axes: Sequence[Axis] = (),
        *,
        coherent: bool = False,
    ) -> None:
        self.shape, self.beam = tuple(shape), tuple(beam)
        self.block_shape = tuple(-(-cells // side) for cells, side in zip(shape, beam, strict=True))
        cube = len(shape) > 2 or (coherent and {a.kind for a in axes} == {"range", "velocity"})
        self._scales = (*[None] * (len(shape) - len(axes)), *(Scale(a, folds=cube) for a in axes))
        self.doppler_axis = self.axis_of("velocity") if cube else None
        velocity = None if self.doppler_axis is None else self._scales[self.doppler_axis]
        self.still_cell = velocity.zero if velocity else None
        self.wraps = tuple(scale is not None and scale.wraps for scale in self._scales)
        lit = self.axis_of("range") if cube else None
        lit = self._lit_line() if lit is None else lit
        self.searches = lit is not None
        longer = (axis for axis, cells in enumerate(shape) if cells > 1)
        choices = (lit, self.axis_of("range"), next(longer, len(shape) - 1))
        self.range_axis = next(axis for axis in choices if axis is not None)
        spatial = (axis for axis in range(len(shape)) if axis != self.axis_of("velocity"))
        ranked = (self.range_axis, self.axis_of("azimuth"), *spatial, *range(len(shape)))
        self.plan_axes = tuple(sorted([a for a in dict.fromkeys(ranked) if a is not None][:2]))

    def axis_of(self, kind: str) -> int | None:
        """The first axis of this kind, if the sensor declares one."""
        kinds = [scale and scale.kind for scale in self._scales]
        return kinds.index(kind) if kind in kinds else None

    def ridge(self) -> tuple[Any, ...]:
        """The index of the cells that a window spreads still echoes over; empty without Doppler."""
        if (axis := self.doppler_axis) is None or self.still_cell is None:
            return ()
        return (*[slice(None)] * axis, (self.still_cell + np.arange(-1, 2)) % self.shape[axis])

    def in_plan(self, values: Sequence[Any]) -> tuple[Any, ...]:
        """Of something given for each axis, the row's and the column's."""
        return tuple(values[axis] for axis in self.plan_axes)

    def positions(self, cell: Sequence[float]) -> tuple[float | None, ...]:
        """Where a fractional cell lies on each axis, in its own unit; None if it is undeclared."""
        pairs = zip(self._scales, cell, strict=True)
        return tuple(None if scale is None else scale.at(at) for scale, at in pairs)

    def places(self, cell: Sequence[float]) -> dict[str, float]:
        """A fractional cell's `range_m` and its other places, as far as the axes and units tell."""
        places: dict[str, float] = {}
        for scale, at in zip(self._scales, cell, strict=True):
            if scale and scale.place:
                places.setdefault(scale.place[0], scale.at(at) * scale.place[1])
        return places

    def sectors(self, cells: Sequence[NDArray[Any]]) -> NDArray[Any]:
        """A number for each of these cells, which differs across a gap in the scan's angles."""
        numbers = np.zeros(len(cells[0]), int)
        for scale, places in zip(self._scales, cells, strict=True):
            if scale is not None:
                numbers = numbers * (scale.sectors.max() + 1) + scale.sectors[places]
        return numbers

    def by_beam(self, grid: NDArray[Any]) -> NDArray[Any]:
        """A grid as beams x cells of a beam, both in C order. A beam cut by an edge gets zeros."""
        sides = [min(pair) for pair in zip(self.beam, self.shape, strict=True)]
        grid = np.pad(
            grid, [(0, -cells % side) for cells, side in zip(self.shape, sides, strict=True)]
        )
        grid = grid.reshape(
            [size for pair in zip(self.block_shape, sides, strict=True) for size in pair]
        )
        beams_first = [*range(0, grid.ndim, 2), *range(1, grid.ndim, 2)]
        return grid.transpose(beams_first).reshape(-1, math.prod(sides))

    def _lit_line(self) -> int | None:
        """The axis along which the beam is a line. A velocity axis is lit with any beam."""
        sides = {
            axis: min(side, cells)
            for axis, (side, cells) in enumerate(zip(self.beam, self.shape, strict=True))
            if axis != self.axis_of("velocity") or len(self.shape) <= 2
        }
        axis = max(sides, key=sides.__getitem__)
        length, width = sides.pop(axis), max(sides.values(), default=1)
        long = length >= max(_LEAST_RANGE_BINS, _LEAST_ELONGATION * width)
        return axis if long or 1 < length == self.shape[axis] else None

"""A beam that lights a block of cells with each pulse."""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from dwell_api.model import Description, Mask
from dwell_api.rules import block_peaks, burst_of, expand_blocks
from dwellctl.geometry.geometry import Geometry


class Footprint:
    """Where a sensor may point, by cells and by beam positions (blocks).

    Attributes:
        geometry: The grid, with a line as one row.
        sensor_shape: Its shape as the sensor gives it.
        usable: The cells that may be lit and have data; None if all.
        open_blocks: The blocks that hold such a cell; None if all.
        cells: How many cells are usable.
        blocks: How many blocks are open.
        look: The pulses of one look. Orders and budgets count pulses; echoes and plans, looks.
        burst: Every count of pulses is a multiple of this, which is whole looks.
    """

    def __init__(self, description: Description) -> None:
        self.sensor_shape = tuple(description.shape)
        self.shape = (1,) * (len(description.shape) == 1) + self.sensor_shape
        self.beam = description.limits.beam
        self.look, self.burst = description.pulses_per_look, burst_of(description)
        self.geometry = Geometry(self.shape, self.beam, description.axes, coherent=self.look > 1)
        self.block_shape = self.geometry.block_shape
        self.usable: Mask | None = None
        self.open_blocks: Mask | None = None
        self.cells, self.blocks = math.prod(self.shape), math.prod(self.block_shape)
        forbidden, no_data = description.limits.forbidden, description.no_data
        if forbidden is None and no_data is None:
            return
        usable = np.ones(self.shape, bool)
        if forbidden is not None:
            usable &= ~self._expand(self.to_blocks(np.asarray(forbidden, bool)))
        if no_data is not None:
            usable &= ~np.asarray(no_data, bool).reshape(self.shape)
        if not usable.all():
            self.usable, self.open_blocks = usable, self.to_blocks(usable)
            self.cells = int(np.count_nonzero(usable))
            self.blocks = int(np.count_nonzero(self.open_blocks))

    @property
    def cells_a_pulse(self) -> float:
        """How many usable cells a pulse lights, on average."""
        return self.cells / self.blocks

    @property
    def effort_a_pulse(self) -> float:
        """What a pulse is worth to a policy, in looks on cells."""
        return self.cells_a_pulse / self.look

    def looks(self, pulses: NDArray[Any]) -> NDArray[np.uint32]:
        """The whole looks that a grid of pulses gives each usable cell, as the kernels take it."""
        if self.look > 1 or len(self.shape) > 2:
            pulses = self._expand(self.to_blocks(pulses) // self.look)
            pulses = pulses if self.usable is None else pulses * self.usable
        return self.grid(pulses, np.uint32)

    def grid(self, array: Any, dtype: Any = np.float32) -> NDArray[Any]:
        """A grid-shaped array as the kernels take it: in C order, with a line as one row."""
        return np.ascontiguousarray(array, dtype).reshape(self.shape)

    def to_blocks(self, grid: NDArray[Any]) -> NDArray[Any]:
        """The largest value in each block of a grid-shaped array."""
        return block_peaks(grid.reshape(self.shape), self.beam)

    def to_cells(self, counts: NDArray[Any]) -> NDArray[Any]:
        """Each usable cell's count, from its block's. Of over two axes, a view of every cell's."""
        cells = self._expand(counts)
        return cells if self.usable is None or cells.ndim > 2 else cells * self.usable

    def _expand(self, blocks: NDArray[Any]) -> NDArray[Any]:
        return expand_blocks(blocks, self.beam, self.shape)

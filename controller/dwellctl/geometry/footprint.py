"""A beam that lights a block of cells with each pulse."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from dwell_api.model import Description, Mask
from dwell_api.rules import block_peaks, expand_blocks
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
    """

    def __init__(self, description: Description) -> None:
        self.sensor_shape = tuple(description.shape)
        self.shape = (1, *description.shape)[-2], description.shape[-1]
        self.beam = description.limits.beam
        self.geometry = Geometry(self.shape, self.beam, description.axes)
        self.block_shape = self.geometry.block_shape
        self.usable: Mask | None = None
        self.open_blocks: Mask | None = None
        self.cells = self.shape[0] * self.shape[1]
        self.blocks = self.block_shape[0] * self.block_shape[1]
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

    def grid(self, array: Any, dtype: Any = np.float32) -> NDArray[Any]:
        """A grid-shaped array as the kernels take it: 2-D and C-ordered. A view if it can be."""
        return np.ascontiguousarray(array, dtype).reshape(self.shape)

    def to_blocks(self, grid: NDArray[Any]) -> NDArray[Any]:
        """The largest value in each block of a grid-shaped array."""
        return block_peaks(grid.reshape(self.shape), self.beam)

    def to_cells(self, counts: NDArray[Any]) -> NDArray[Any]:
        """Each usable cell's count, from its block's."""
        cells = self._expand(counts)
        return cells if self.usable is None else cells * self.usable

    def _expand(self, blocks: NDArray[Any]) -> NDArray[Any]:
        return expand_blocks(blocks, self.beam, self.shape)

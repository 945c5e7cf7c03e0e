"""The radar front end: effort to pulses on the way out, returns to observations on the way back.

It runs in the sensor under dwell and in the controller under pulses, and keeps no state between
stages, so a restarted sensor needs nothing from its past.
"""

import numpy as np

from dwell_api.model import Allocation, Counts, Description, Floats, Returns
from dwellctl.engine.rounding import round_to_pulses, round_under
from dwellctl.geometry.footprint import Footprint
from dwellctl.grids import Grid, Pulses
from dwellctl.imaging.filtering import filter_returns, spread
from dwellctl.imaging.priors import estimate_priors
from dwellctl.imaging.template import check_template
from dwellctl.kernels import correlation, imaging, rounding
from dwellctl.kernels.compile import load


class DwellFrontEnd:
    """Maps, rounds and filters for one sensor, with its template or with a checked `template`."""

    def __init__(
        self,
        description: Description,
        template: Grid | None = None,
        footprint: Footprint | None = None,
    ) -> None:
        self.shape = description.shape
        self.footprint = footprint or Footprint(description)
        self.burst = self.footprint.burst
        self.template = (
            check_template(description.template, self.shape) if template is None else template
        )

    def warm_up(self) -> None:
        """Load all that a sensor calls under dwell."""
        load(correlation, imaging.background_sums, rounding)

    def to_pulses(self, allocation: Allocation) -> Pulses:
        """The whole pulses that carry out a dwell allocation, within its floor and ceiling."""
        assert allocation.effort is not None
        floor, ceiling = (
            None if bound is None else self.footprint.to_blocks(bound)
            for bound in (allocation.floor, allocation.ceiling)
        )
        weights = self.spread(allocation.effort.reshape(self.footprint.shape))
        pulses = self.round(
            weights, round(allocation.total), floor, ceiling, allocation.dither_seed
        )
        return self.footprint.to_cells(pulses).reshape(self.shape)

    def to_returns(self, allocation: Allocation, fired: Counts, means: Floats) -> Returns:
        """The answer to a dwell allocation, from the pulses fired and their mean returns."""
        assert allocation.effort is not None
        values, looks = self.filter(fired, means, allocation.effort)
        priors = None
        if allocation.sparsity is not None:
            priors = estimate_priors(values, looks, allocation.sparsity)
        return Returns(
            means=means,
            pulses=fired,
            observations=values.reshape(self.shape),
            effort=looks.reshape(self.shape),
            priors=priors,
        )

    def spread(self, effort: Floats) -> Floats:
        """Map effort on targets' centres to weights on cells, by the template's support.

        Even effort stays even, where the convolution would starve the borders.
        """
        if self.template.size == 1 or self._is_even(effort):
            return effort
        return spread(effort, self.template)

    def round(
        self, weights: Floats, total: int, floor: Counts | None, ceiling: Counts | None, seed: int
    ) -> Pulses:
        """Turn weights on cells into `total` pulses on blocks, within bounds on blocks."""
        if (burst := self.burst) == 1:
            return self._share(weights, total, floor, ceiling, seed)
        floor, ceiling = (None if bound is None else bound // burst for bound in (floor, ceiling))
        return self._share(weights, total // burst, floor, ceiling, seed) * np.uint32(burst)

    def _share(
        self, weights: Floats, total: int, floor: Counts | None, ceiling: Counts | None, seed: int
    ) -> Pulses:
        footprint = self.footprint
        if footprint.usable is not None:
            weights = weights * footprint.usable
        weights = footprint.to_blocks(weights)
        if footprint.open_blocks is not None and not weights.any():
            weights = footprint.open_blocks.astype(np.float32)
        if floor is not None:
            total = max(total - int(floor.sum(dtype=np.int64)), 0)
            ceiling = None if ceiling is None else np.maximum(ceiling, floor) - floor
        if ceiling is None:
            pulses = round_to_pulses(weights, total, seed)
        else:
            pulses = round_under(weights, total, ceiling, seed)
        return pulses if floor is None else pulses + floor.astype(np.uint32)

    def filter(self, fired: Counts, means: Floats, effort: Floats) -> tuple[Grid, Grid]:
        """A stage's 2-D observations, and how much of the planned `effort` is behind each."""
        grid = self.footprint.grid
        return filter_returns(grid(fired, np.uint32), grid(means), grid(effort), self.template)

    def _is_even(self, effort: Floats) -> bool:
        if self.footprint.usable is not None:
            effort = effort[self.footprint.usable]
        sample = effort.ravel()[:: effort.size // 256 | 1]
        return bool(sample.min() == sample.max() and effort.min() == effort.max())

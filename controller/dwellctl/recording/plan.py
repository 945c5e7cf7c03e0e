"""What a recording fires, stage by stage, within its sensor's limits."""

import numpy as np

from dwell_api.errors import InputError
from dwell_api.model import MAX_STAGES, Allocation, Description, Floats, Mask, Returns
from dwell_api.rules import burst_of
from dwellctl.engine.checks import ReturnsCheck
from dwellctl.engine.exact import exact_allocation
from dwellctl.geometry.footprint import Footprint

#: A recording of more stages than a run can have goes on as the runs ID~part2, ID~part3, ...
PART = "~part"


class LookPlan:
    """Takes looks one after another. A look is one burst, or one pulse, on each open block.

    Attributes:
        burst: The pulses behind each value of a look.
        pulses: The pulses of the whole recording; for a non-radar sensor, the effort.
        stages: How many stages have been answered.
        cut_bursts: How many bursts the sensor fired only in part.
    """

    def __init__(self, description: Description, looks: int) -> None:
        limits = description.limits
        self.description, self.looks, self.burst = description, looks, burst_of(description)
        self.footprint = footprint = Footprint(description)
        if not footprint.blocks:
            raise InputError("every cell is forbidden or has no data: there is nothing to record")
        if (cap := limits.cell_pulses_per_run) is not None and looks * self.burst > cap:
            raise InputError(
                f"the sensor allows a cell {cap:,} pulses in a run, and {looks:,} looks need "
                f"{looks * self.burst:,}: give --looks {cap // self.burst} or fewer"
            )
        self.pulses = looks * self.burst * footprint.blocks
        self.stages = self.cut_bursts = 0
        self._begin_look()

    def _begin_look(self) -> None:
        footprint = self.footprint
        self._look = np.full(footprint.shape, np.nan, np.float32)
        self._dark: Mask = np.ones(footprint.block_shape, bool)
        if footprint.open_blocks is not None:
            self._dark &= footprint.open_blocks

    def allocation(self, name: str) -> Allocation:
        """The next stage of the recording called `name`: what the look lacks, or what fits."""
        description, (part, stage) = self.description, divmod(self.stages, MAX_STAGES)
        most = description.limits.pulses_per_stage
        chosen = np.flatnonzero(self._dark)[: most and most // self.burst]
        blocks = np.zeros(self._dark.shape, np.uint32)
        blocks.flat[chosen] = self.burst
        return exact_allocation(
            description,
            self.footprint.to_cells(blocks).reshape(description.shape),
            run_id=f"{name}{PART}{part + 1}" if part else name,
            stage=stage + 1,
            total=len(chosen) * self.burst,
            dither_seed=self.stages,
            raw=True,
        )

    def take(self, allocation: Allocation, returns: Returns) -> tuple[int, Floats | None]:
        """Take in a stage. Return what it fired, and the look if that is now whole."""
        footprint = self.footprint
        returns = ReturnsCheck(self.description, footprint, allocation)(returns)
        values, fired = returns.means, returns.pulses
        if not self.description.radar:
            values = returns.observations
            effort = allocation.effort if returns.effort is None else returns.effort
            fired = (np.asarray(effort) > 0).astype(np.uint32)
        counts = footprint.grid(allocation.pulses if fired is None else fired, np.uint32)
        blocks = footprint.to_blocks(counts)
        np.copyto(self._look, footprint.grid(values), where=footprint.looks(counts) > 0)
        self._dark &= blocks < footprint.look
        self.stages += 1
        self.cut_bursts += int(np.count_nonzero(blocks % self.burst))
        look = None if self._dark.any() else self._look
        if look is not None:
            self._begin_look()
        return int(blocks.sum(dtype=np.int64)), look

"""Sending an earlier run's allocations again, to a sensor whose limits may differ."""

from dataclasses import replace

import numpy as np

from dwell_api.model import Allocation
from dwellctl.engine.dwell import DwellFrontEnd
from dwellctl.engine.sensing import Sensing
from dwellctl.policies.own.adapter import Wish


def refit(recorded: Allocation, sensing: Sensing, run_id: str) -> Allocation:
    """The `recorded` allocation if the budget and the limits allow it; else, cut down to them."""
    description, footprint = sensing.description, sensing.footprint
    rate = description.limits.pulse_rate_hz
    recorded = replace(recorded, run_id=run_id, pulse_interval_s=rate and 1 / rate)
    wished = recorded.effort if recorded.pulses is None else recorded.pulses
    if description.radar and recorded.pulses is None:
        wished = DwellFrontEnd(description).to_pulses(recorded)
    wish = Wish(effort=footprint.grid(wished, np.float64), total=recorded.total)
    total, grids = sensing.orders(wish, min(wish.total, sensing.left), 1, recorded.dither_seed)
    grids = {name: grid.reshape(description.shape) for name, grid in grids.items()}
    granted = grids.get("pulses", grids.get("ceiling", grids.get("effort")))
    if not np.array_equal(granted, wished):  # type: ignore[arg-type]
        return replace(recorded, total=total, **grids)
    limits = description.limits
    capped = limits.cell_pulses_per_run or limits.cell_pulses_per_stage
    return replace(recorded, ceiling=grids.get("ceiling")) if capped else recorded

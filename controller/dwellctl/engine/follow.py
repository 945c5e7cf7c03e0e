"""Sending an earlier run's allocations again, to a sensor whose limits may differ."""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from dwell_api.model import Allocation, Description
from dwellctl.engine.dwell import DwellFrontEnd
from dwellctl.engine.sensing import Sensing
from dwellctl.policies.own.adapter import Wish


class Script(NamedTuple):
    """What a run follows in place of its policy: a budget, and each stage's `as_order`."""

    budget: float
    order: Callable[[int], Allocation]


def as_order(recorded: Allocation, description: Description) -> Allocation:
    """A recorded allocation. Under dwell it also has the `pulses` that its radar made of it."""
    if recorded.pulses is not None or not description.radar:
        return recorded
    return replace(recorded, pulses=DwellFrontEnd(description).to_pulses(recorded))


def refit(order: Allocation, sensing: Sensing, run_id: str) -> Allocation:
    """An order's allocation if the budget and the limits allow it; else, cut down to them."""
    description, limits = sensing.description, sensing.description.limits
    wished = order.effort if order.pulses is None else order.pulses
    wish = Wish(effort=sensing.footprint.grid(wished, np.float64), total=order.total)
    total, grids = sensing.orders(wish, min(wish.total, sensing.left), 1, order.dither_seed)
    grids = {name: grid.reshape(description.shape) for name, grid in grids.items()}
    allocation = replace(
        order,
        run_id=run_id,
        pulses=order.pulses if order.effort is None else None,
        pulse_interval_s=limits.pulse_rate_hz and 1 / limits.pulse_rate_hz,
    )
    granted = grids.get("pulses", grids.get("ceiling", grids.get("effort")))
    if not np.array_equal(granted, wished):  # type: ignore[arg-type]
        return replace(allocation, total=total, **grids)
    capped = limits.cell_pulses_per_run or limits.cell_pulses_per_stage
    return replace(allocation, ceiling=grids.get("ceiling")) if capped else allocation

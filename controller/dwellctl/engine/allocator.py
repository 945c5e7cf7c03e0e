"""From a policy's plan to the orders that a radar gets."""

from bisect import bisect_left
from dataclasses import dataclass
from typing import Any

import numpy as np

from dwell_api.model import Allocation, Counts, Description, Floats, Kind
from dwell_api.rules import count_pulses
from dwellctl.engine.dwell import DwellFrontEnd
from dwellctl.engine.ledger import Ledger
from dwellctl.grids import Echoes, Grid, Pulses
from dwellctl.policies.base import Decision, Policy
from dwellctl.policies.own.adapter import Wish


@dataclass(frozen=True, eq=False)
class Allocator:
    """Writes one radar run's orders."""

    description: Description
    policy: Policy
    front: DwellFrontEnd
    ledger: Ledger
    echoes: Echoes
    kind: Kind

    def orders(
        self, plan: Decision, wanted: int, stages_left: int, seed: int
    ) -> tuple[int, dict[str, Any]]:
        """An allocation's total and arrays, as near to `wanted` pulses as the limits allow."""
        if isinstance(plan, Wish):
            return self._as_wished(plan, seed)
        policy, footprint, ledger = self.policy, self.front.footprint, self.ledger
        bounds = ledger.bound(wanted, stages_left, self.echoes.pulses, seed, plan)
        total, floor, ceiling = bounds.total, bounds.floor, bounds.ceiling
        pinned = ledger.move > 0
        if self.kind == "pulses" or pinned or ledger.exposure is not None:
            weights = policy.on_cells(plan.effort, self.front.spread)
            pulses = self.front.round(weights, total, floor, ceiling, seed)
            if pinned:
                total, pulses = self._leave_time_to_move(weights, total, stages_left, seed, plan)
                ceiling = pulses
            if self.kind == "pulses":
                return total, {"pulses": footprint.to_cells(pulses)}
            floor = pulses if pinned else floor
            # A lost dwell stage is charged its whole ceiling against a run's cap, so that ceiling
            # is kept near what will fall.
            ceiling = None if ceiling is None else np.minimum(ceiling, pulses + ledger.burst)
        grids = {"effort": scaled_effort(plan, total * footprint.cells_a_pulse)}
        for name, bound in (("floor", floor), ("ceiling", ceiling)):
            if bound is not None:
                grids[name] = footprint.to_cells(bound)
        return total, grids

    def remainder(self, allocation: Allocation, fired: Counts, left: int) -> dict[str, Any]:
        """The total and arrays of the whole bursts among the `left` pulses that a stage missed."""
        ledger, footprint, burst = self.ledger, self.front.footprint, self.ledger.burst

        def less(pulses: Counts | None) -> Any:
            return None if pulses is None else (pulses - np.minimum(pulses, fired)) // burst * burst

        def count(pulses: Counts) -> int:
            return count_pulses(footprint.grid(pulses, np.uint32), footprint.beam)

        dwell = allocation.pulses is None
        missed = less(self.front.to_pulses(allocation) if dwell else allocation.pulses)
        if ledger.move or missed.ndim > 2:  # The beam may have to go back to a block it had begun.
            blocks = footprint.to_blocks(missed).copy()
            costs = np.cumsum(blocks + ledger.move * (blocks > 0)).reshape(blocks.shape)
            blocks[costs > ledger.left] = 0
            missed = footprint.to_cells(blocks).reshape(missed.shape)
        exact = not dwell or ledger.move > 0 or burst > 1
        total = min(count(missed), left) if exact else left
        if total < burst:
            return {}
        if allocation.effort is None:
            return {"total": total, "pulses": missed}
        # A radar that rounds as we do is held to the very pulses that it left out.
        return {
            "total": total - total % burst,
            "effort": allocation.effort * np.float32(total / allocation.total),
            "floor": missed if count(missed) <= left else less(allocation.floor),
            "ceiling": missed if ledger.move else less(allocation.ceiling),
        }

    def _as_wished(self, wish: Wish, seed: int) -> tuple[int, dict[str, Any]]:
        """A user's own pulses. Under dwell, the floor and the ceiling hold the radar to them."""
        footprint = self.front.footprint
        weights, bounds = self.ledger.grant(
            footprint.to_blocks(wish.effort), self.echoes.pulses, seed
        )
        weights = footprint.to_cells(weights)
        pulses = self.front.round(weights, bounds.total, bounds.floor, bounds.ceiling, seed)
        cells = footprint.to_cells(pulses)
        if self.kind == "pulses":
            return bounds.total, {"pulses": cells}
        return bounds.total, {"effort": cells.astype(np.float32), "floor": cells, "ceiling": cells}

    def _leave_time_to_move(
        self, weights: Floats, time: int, stages_left: int, seed: int, plan: Decision
    ) -> tuple[int, Pulses]:
        """The most pulses that fit, with their beam moves, in the `time` of so many pulses."""
        ledger, have, burst = self.ledger, self.echoes.pulses, self.ledger.burst
        time = min(max(time, ledger.least_time(have)), ledger.left)

        def attempt(bursts: int) -> tuple[int, Pulses]:
            most = bursts * burst
            bounds = ledger.bound(most, stages_left, have, seed, plan, most)
            pulses = self.front.round(weights, bounds.total, bounds.floor, bounds.ceiling, seed)
            return bounds.total, pulses

        def overruns(bursts: int) -> bool:
            total, pulses = attempt(bursts)
            return total + ledger.move * int(np.count_nonzero(pulses)) > time

        # One burst always fits, and bisection ends on a number that it has seen fit.
        return attempt(1 + bisect_left(range(2, time // burst + 1), True, key=overruns))


def scaled_effort(plan: Decision, total: float) -> Grid:
    """The plan's effort, brought to `total`. A mere rounding is not worth a pass."""
    if plan.total == 0 or abs(total - plan.total) <= 1e-4 * total:
        return plan.effort
    return plan.effort * np.float32(total / plan.total)

"""The budget: what is left, and what a stage may spend within a radar's limits."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from dwell_api.errors import InputError
from dwell_api.model import MAX_PULSES_PER_CELL, Allocation, Description, Floats, Returns
from dwell_api.rules import count_pulses
from dwellctl.engine.rounding import level_up
from dwellctl.geometry.footprint import Footprint
from dwellctl.grids import Pulses
from dwellctl.policies.base import Decision
from dwellctl.settings import DEFAULT_PULSES, Settings

#: Keeps the rounding's floating-point error far below one pulse.
MAX_BUDGET = 10**12


def compute_budget(description: Description, settings: Settings, footprint: Footprint) -> float:
    """The run's budget: whole pulses for a radar, else effort."""
    rate = description.limits.pulse_rate_hz
    if footprint.blocks == 0 and footprint.geometry.searches:
        raise InputError(
            "every beam has a forbidden cell, or no data: open some, and mark blind ranges as "
            "no_data, not as forbidden"
        )
    if footprint.blocks == 0:
        raise InputError("every cell is forbidden or has no data: open some to the sensor")
    if settings.seconds is None:
        budget = (settings.pulses or DEFAULT_PULSES * footprint.look) * footprint.blocks
    elif rate is None:
        raise InputError("the sensor declares no pulse rate: give the budget with --pulses")
    else:
        budget = settings.seconds * rate
    if budget > MAX_BUDGET:
        raise InputError(f"a budget of {budget:.3g} is too large: ask for at most {MAX_BUDGET:.0e}")
    if not description.radar:
        return budget
    # A time is a limit, so it rounds down, forgiving the error of its product with the rate.
    pulses = round(budget) if settings.seconds is None else math.floor(budget * (1 + 1e-15))
    burst, timed = footprint.burst, settings.seconds is not None
    least = math.ceil((burst + timed * move_pulses(description, footprint)) * footprint.blocks)
    least += -least % burst
    if footprint.look > 1 and footprint.geometry.searches and pulses < least:
        flag = f"--seconds {1.005 * least / (rate or 1):.3g}" if timed else f"--pulses {burst}"
        raise InputError(
            f"a look takes {footprint.look} pulses, and a budget of {pulses} can't give every beam "
            f"one: give at least {flag}"
        )
    if burst > pulses > settings.stages:
        raise InputError(f"a budget of {pulses} pulses is under one burst of {burst}: raise it")
    if pulses < max(settings.stages, burst):
        raise InputError(
            f"a budget of {pulses} pulses is too small for {settings.stages} stages: "
            "raise --pulses or lower --stages"
        )
    return pulses - pulses % burst


def move_pulses(description: Description, footprint: Footprint) -> float:
    """The time of one move of the beam, in pulses. A beam with one position never moves."""
    limits = description.limits
    return (limits.beam_move_s or 0) * (limits.pulse_rate_hz or 0) * (footprint.blocks > 1)


def overfired(description: Description, allocation: Allocation, refused: Returns) -> Returns | None:
    """The `pulses` of returns that break the contract, if they are sound and more than asked."""
    fired = np.asarray(refused.pulses)
    sound = description.radar and fired.shape == description.shape and fired.dtype.kind in "fiu"
    if not (sound and np.all((fired >= 0) & (fired <= MAX_PULSES_PER_CELL))):
        return None
    counts = fired.astype(np.uint32)
    more = count_pulses(counts, description.limits.beam) > allocation.total
    return Returns(pulses=counts) if more else None


@dataclass(frozen=True, eq=False)
class Bounds:
    """A stage's total, and the fewest and most pulses on each block; None means no bound."""

    total: int
    floor: Pulses | None
    ceiling: Pulses | None


class Ledger:
    """Counts a radar's pulses, and bounds each stage so that the rest can still be spent.

    It takes and gives pulses, and works in whole bursts.

    Attributes:
        move: What each lit block costs a stage, in pulses. Only a budget of time pays for moves.
    """

    def __init__(
        self, description: Description, settings: Settings, footprint: Footprint, budget: int
    ) -> None:
        limits = description.limits
        self.footprint, self.budget, self.spent, self.moves = footprint, budget, 0, 0
        self.burst = footprint.burst
        self.move = 0.0 if settings.seconds is None else move_pulses(description, footprint)
        self.min_pulses = settings.min_pulses
        self.stage_cap = limits.pulses_per_stage or budget
        self.cell_stage_cap = limits.cell_pulses_per_stage
        self.cell_run_cap = limits.cell_pulses_per_run
        if min(budget, self.cell_run_cap or budget) > MAX_PULSES_PER_CELL:
            self.cell_run_cap = MAX_PULSES_PER_CELL
        #: Pulses that may have fallen on each block, lost stages included; kept for a run's cap.
        self.exposure = np.zeros(footprint.block_shape, np.uint32) if self.cell_run_cap else None
        impossible = None if settings.prior_map is None else self._blocks(settings.prior_map) == 0
        self._impossible = impossible if impossible is not None and impossible.any() else None

    @property
    def left(self) -> int:
        """The pulses that the rest of the budget could pay for, if the beam never moved again."""
        return max(self.budget - self.spent - math.ceil(self.move * self.moves), 0)

    def bound(
        self,
        wanted: int,
        stages_left: int,
        have: Pulses,
        seed: int,
        plan: Decision,
        at_most: int | None = None,
    ) -> Bounds:
        """Bring a policy's `wanted` total within the limits.

        Args:
            wanted: The pulses that the policy would spend.
            stages_left: This stage and those after it.
            have: The looks recorded on each cell.
            seed: The stage's dither seed.
            plan: The policy's plan.
            at_most: The most pulses that there is time for, beside the beam's moves.
        """
        burst, later, shut = self.burst, stages_left - 1, self._shut(plan, have)
        left, stage_cap, ceiling = self.left // burst, self.stage_cap // burst, self._room(1, shut)
        most = min(left, stage_cap, left if ceiling is None else _sum(ceiling))
        most = most if at_most is None else min(most, at_most // burst)
        # Pulses that later stages will have no room for must fall now, on the emptiest blocks.
        room_later = self._room(later, shut)
        pressing = 0 if room_later is None else max(left - _sum(room_later), 0)
        least = max(left - later * stage_cap, pressing, 1)
        levelled = pressing if self.exposure is not None and later else 0
        # A later stage is kept one pulse. A whole burst would be missed by a first look.
        wanted = min(round(wanted / burst), left - later // burst)
        if self.min_pulses:
            owed = self._owed(have)
            payable = _sum(owed if ceiling is None else np.minimum(owed, ceiling))
            wanted = min(wanted, left - _sum(owed) + payable)
            levelled = max(levelled, payable)
        total = min(max(wanted, least, levelled), most)
        levelled = total if plan.levels else min(levelled, total)
        floor = None
        if levelled:
            room = self._everywhere(MAX_PULSES_PER_CELL) if ceiling is None else ceiling
            floor = level_up(self._had(have) // burst, levelled, room, seed)
        return Bounds(total * burst, self._in_pulses(floor), self._in_pulses(ceiling))

    def grant(self, wished: Floats, have: Pulses, seed: int) -> tuple[Floats, Bounds]:
        """Cut the pulses `wished` on each block down to the limits, adding only the run's floor.

        Returns the weights of what falls beyond that floor, and the stage's bounds.
        """
        burst, room = self.burst, self._room(1)
        room = self._everywhere(MAX_PULSES_PER_CELL // burst) if room is None else room
        owed = self._owed(have)
        payable = np.minimum(owed, room)
        wished = np.maximum(wished / burst, payable)
        allowed = np.minimum(wished, room, dtype=np.float64)
        # The beam moves at most once a block, and at most once a burst.
        visits = math.ceil(self.move * np.count_nonzero(wished))
        left = max((self.left - visits) // burst, self.left // (burst + math.ceil(self.move)))
        most = min(self.stage_cap // burst, max(left - _sum(owed), 0) + _sum(payable), left)
        total = min(round(float(allowed.sum())), most)
        floor = level_up(self._had(have) // burst, min(_sum(payable), total), payable, seed)
        ceiling = np.ceil(allowed).astype(np.uint32)
        return wished - payable, Bounds(total * burst, *map(self._in_pulses, (floor, ceiling)))

    def least_time(self, have: Pulses) -> int:
        """The shortest stage worth sending, in pulses: one visit, or all that the floor is owed."""
        bursts = visits = 1
        if self.min_pulses:
            owed = self._owed(have)
            bursts, visits = max(_sum(owed), 1), max(int(np.count_nonzero(owed)), 1)
        return bursts * self.burst + math.ceil(self.move * visits)

    def charge(self, total: int, cells: Pulses | None) -> None:
        """Count `total` pulses as spent, of which at most `cells` fell on each cell."""
        self.spent += total
        if cells is not None and self.exposure is not None:
            self.exposure += self._blocks(cells)
        if cells is not None and self.move:
            self.moves += int(np.count_nonzero(self._blocks(cells)))

    def exhausted(self) -> bool:
        """Whether no further burst may be fired."""
        if self.left < self.burst + math.ceil(self.move):
            return True
        room = None if self.exposure is None else self._room(1)
        return room is not None and not room.any()

    def _owed(self, have: Pulses) -> Pulses:
        """The bursts that each block still lacks of the run's floor."""
        lacking = self.min_pulses - np.minimum(self._had(have), self.min_pulses)
        return self._open((lacking + (self.burst - 1)) // self.burst)

    def _shut(self, plan: Decision, have: Pulses) -> Pulses | None:
        """A cap in bursts that leaves just the run's floor to blocks that can hold no target.

        That is unless the plan, as a baseline's does, asks for them.
        """
        if self._impossible is None:
            return None
        shut = self._impossible & (self._blocks(plan.effort) == 0)
        return np.where(shut, self._owed(have), np.uint32(MAX_PULSES_PER_CELL))

    def _room(self, stages: int, shut: Pulses | None = None) -> Pulses | None:
        """The most bursts that each block can take over so many stages; None if no limit."""
        if self.cell_stage_cap is None and self.cell_run_cap is None and shut is None:
            return None
        most = MAX_PULSES_PER_CELL // self.burst
        a_stage = self.cell_stage_cap // self.burst if self.cell_stage_cap else most
        room = self._everywhere(min(stages * a_stage, most))
        room = room if shut is None else np.minimum(room, shut)
        if self.exposure is None or self.cell_run_cap is None:
            return room
        cap = min(self.cell_run_cap, MAX_PULSES_PER_CELL)
        return np.minimum(room, (cap - np.minimum(self.exposure, cap)) // self.burst)

    def _in_pulses(self, bursts: Pulses | None) -> Pulses | None:
        return bursts if bursts is None or self.burst == 1 else bursts * np.uint32(self.burst)

    def _everywhere(self, count: int) -> Pulses:
        return self._open(np.full(self.footprint.block_shape, count, np.uint32))

    def _open(self, counts: Pulses) -> Pulses:
        return counts if self.footprint.open_blocks is None else counts * self.footprint.open_blocks

    def _had(self, looks: Pulses) -> Pulses:
        return self._blocks(looks) * np.uint32(self.footprint.look)

    def _blocks(self, cells: Any) -> Any:
        return self.footprint.to_blocks(cells)

    def check_request(self, stages: int) -> None:
        """Raise `InputError` if no run could spend the budget within the limits."""
        budget, blocks, burst = self.budget, self.footprint.blocks, self.burst

        def whole(pulses: int) -> int:
            return pulses - pulses % burst

        if self.exhausted():
            raise InputError("the time is too short to move the beam and fire: raise --seconds")
        needed = whole(self.min_pulses + burst - 1) * blocks
        # A cap on a stage sends the beam back to a block, and each visit is paid for.
        visits = blocks * -(-needed // (blocks * whole(self.cell_stage_cap or needed or burst)))
        visits += self.stage_cap % max(needed // blocks, 1) and (needed - 1) // self.stage_cap
        if needed and needed + math.ceil(self.move * visits) > budget:
            raise InputError(
                f"--min-pulses {self.min_pulses} needs {needed} pulses"
                f"{' and the time of their beam moves' if self.move else ''}, and the budget is "
                f"{budget}: raise {'--seconds' if self.move else '--pulses'} or lower --min-pulses"
            )
        a_stage = min(whole(self.stage_cap), whole(self.cell_stage_cap or budget) * blocks)
        a_cell = min(
            whole(self.cell_run_cap or budget), stages * whole(self.cell_stage_cap or budget)
        )
        if self.move and needed > min(stages * a_stage, a_cell * blocks):
            raise InputError(
                f"--min-pulses {self.min_pulses} needs {needed} pulses, and the sensor's limits "
                f"allow {min(stages * a_stage, a_cell * blocks)} in {stages} stages: lower "
                "--min-pulses, or raise --stages"
            )
        if self.move:  # The moves take an unknown share, so what can't be spent is left over.
            return
        if self.cell_run_cap and budget > whole(self.cell_run_cap) * blocks:
            raise InputError(
                f"the sensor allows {self.cell_run_cap} pulses a cell in a run, too few for a "
                f"budget of {budget}: lower --pulses to {whole(self.cell_run_cap)}"
            )
        if budget > stages * a_stage:
            raise InputError(
                f"the sensor's limits allow {a_stage} pulses a stage, too few for a budget of "
                f"{budget} in {stages} stages: raise --stages to {-(-budget // a_stage)} or "
                "lower --pulses"
            )


def _sum(counts: Pulses) -> int:
    return int(counts.sum(dtype=np.int64))

"""Each frame's whole pulses on each beam: within the radar's limits, and leaving no beam out."""

import math
from dataclasses import replace

import numpy as np

from dwell_api.errors import InputError
from dwell_api.model import Description, Floats
from dwellctl.engine.allocator import Allocator
from dwellctl.engine.dwell import DwellFrontEnd
from dwellctl.engine.ledger import Ledger, compute_budget
from dwellctl.engine.request import pose_problem
from dwellctl.geometry.footprint import Footprint
from dwellctl.grids import Echoes, Pulses
from dwellctl.policies.base import Decision
from dwellctl.policies.own.adapter import Wish
from dwellctl.policies.uniform import Uniform
from dwellctl.settings import Settings

#: A beam waits at most so many frames, unless that would take over half of the pulses.
_LONGEST_WAIT = 4


class Rota:
    """Runs the ledger on a line that has a cell for each beam, with a new budget in each frame.

    Attributes:
        budget: The pulses of a frame.
        most: Those that the radar's limits leave of them.
        revisit: Each beam is visited at least once in so many frames.
    """

    def __init__(self, description: Description, settings: Settings, footprint: Footprint) -> None:
        self.budget = int(compute_budget(description, replace(settings, stages=1), footprint))
        limits, beams = description.limits, math.prod(footprint.block_shape)
        burst = footprint.burst
        shut = None if footprint.open_blocks is None else ~footprint.open_blocks.ravel()
        limits = replace(limits, beam=(1, 1), forbidden=shut, burst=burst)
        line = Description(shape=(beams,), limits=limits)
        settings = Settings(seconds=settings.seconds, min_pulses=settings.min_pulses, stages=1)
        front, self._floor = DwellFrontEnd(line), settings.min_pulses
        ledger = self._ledger = Ledger(line, settings, front.footprint, self.budget)
        self._have = np.zeros((1, beams), np.uint32)
        policy = Uniform(pose_problem(line, settings, front.footprint, self.budget))
        echoes = Echoes(pulses=self._have, sums=np.zeros(0))
        self._allocator = Allocator(line, policy, front, ledger, echoes, "pulses")
        a_beam = (limits.cell_pulses_per_stage or self.budget) // burst * burst
        self.most = min(self.budget, ledger.stage_cap // burst * burst, a_beam * footprint.blocks)
        floor = -(-self._floor // burst) * burst
        if floor > a_beam or footprint.blocks * floor > self.most:
            raise InputError(
                f"--min-pulses {self._floor} needs {footprint.blocks * floor} pulses a frame, and "
                f"the budget and the limits allow {self.most}: lower it, or raise --pulses"
            )
        if ledger.exhausted():
            raise InputError("the time is too short to move the beam and fire: raise --seconds")
        visits = min(self.most // burst, self.budget // (burst + math.ceil(ledger.move)))
        self.revisit = max(_LONGEST_WAIT, math.ceil(2 * footprint.blocks / visits))
        self.revisit = 1 if self._floor and not ledger.move else self.revisit
        # They fall due in turn from the start.
        self._waited = np.arange(beams).reshape(1, -1) % self.revisit
        self._open = np.ones((1, beams)) if shut is None else ~shut.reshape(1, -1)

    @property
    def exhausted(self) -> bool:
        """Whether a cap for the whole run leaves no beam a burst."""
        return self._ledger.exhausted()

    def share(self, weights: Floats, seed: int) -> Pulses:
        """A frame's pulses, in proportion to `weights` once the beams that are due have a look."""
        ledger, weights = self._ledger, weights.reshape(1, -1) * self._open
        ledger.min_pulses = max(self._floor, 1)
        self._have[:] = (self._waited < self.revisit - 1) * (not self._floor) * ledger.burst
        owed = (self._have == 0) * -(-ledger.min_pulses // ledger.burst) * ledger.burst
        rest = np.maximum(weights * (self.most / weights.sum()) - owed, 1e-6 * self._open)
        return self._orders(Decision(effort=rest.astype(np.float32), total=self.budget), seed)

    def grant(self, wished: Floats, seed: int) -> Pulses:
        """A user's own pulses, cut down to the budget and the limits."""
        return self._orders(Wish(effort=wished.reshape(1, -1), total=self.budget), seed)

    def charge(self, pulses: Pulses) -> None:
        """Count a frame's pulses against a cap for the whole run, and as visits."""
        self._ledger.charge(0, pulses.reshape(1, -1))
        self._ledger.moves = 0
        self._waited = np.where(pulses.reshape(1, -1) > 0, 0, self._waited + 1)

    def _orders(self, plan: Decision, seed: int) -> Pulses:
        return self._allocator.orders(plan, self.budget, 1, seed)[1]["pulses"]
